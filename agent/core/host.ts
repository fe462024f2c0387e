/** What the core needs of the world around it. It has no sockets, clocks or randomness of its own. */

/** Where an agent listens. The core only compares these. */
export type Endpoint = string;

export interface Link {
  /** Queues `length` bytes from `start` for each endpoint of `to`. The buffer is reused on return. */
  send(frame: Buffer, start: number, length: number, to: readonly Endpoint[]): void;
  /** False while so much is waiting to leave the node that data should be held back. */
  hasRoom(): boolean;
}

/** Authenticated encryption of frames, laid out as in `wire/frame.ts`. */
export interface Cipher {
  deriveKey(secret: Buffer, context: Buffer): Buffer;
  /** Encrypts the `bodyLength` bytes behind the header in place, and appends the tag. */
  seal(key: Buffer, frame: Buffer, bodyLength: number): void;
  /** Returns a buffer that holds exactly the body and is valid until the next call, or undefined for a forgery. */
  open(key: Buffer, frame: Buffer, start: number, length: number): Buffer | undefined;
}

/** Why a node has taken a new place. `merge` gives a domain one way in again, or joins two trees. */
export type Cause = 'join' | 'failure' | 'eviction' | 'merge' | 'loss' | 'latency';

export type OverlayEvent =
  | { type: 'joined'; group: number }
  | { type: 'left'; group: number }
  | { type: 'parentChanged'; group: number; parent: string | null; cause: Cause }
  | { type: 'linkDown'; peer: string }
  | { type: 'pathChanged'; peer: string; metric: string; via: string | null };

export type OverlayDrop =
  | 'malformedFrame'
  | 'unknownVersion'
  | 'badSeal'
  | 'duplicate'
  | 'notOnTree'
  | 'overLimit'
  | 'incomplete'
  | 'noRoute'
  | 'notEntitled'
  | 'forbidden'
  | 'queueFull';

/**
 * Frames that a gateway has passed on, copies that it has made for a member, and those that a member was spared; frames that
 * have been sent by a detour, and that have been relayed on another's.
 */
export type TransitCount = 'forwarded' | 'reflected' | 'spared' | 'detoured' | 'relayed';

export interface Host {
  link: Link;
  cipher: Cipher;
  fillRandom(target: Buffer): void;
  /** Hands a packet from another node to this node's receivers. The buffer is reused on return. */
  deliver(group: number, packet: Buffer, start: number, length: number, flags: number): void;
  notify(event: OverlayEvent): void;
  count(what: TransitCount): void;
  countDrop(reason: OverlayDrop): void;
}
