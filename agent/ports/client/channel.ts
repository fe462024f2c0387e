import type { GroupConfig, RouterConfig } from '../../../bus/config.ts';
import type { Outbox } from '../../../client/outbox.ts';
import {
  type AgentNote,
  type ErrorCode,
  encodeCredit,
  encodeNote,
  type GroupInfo,
  MESSAGE_COST_BYTES,
  WINDOW_BYTES,
} from '../../../client/wire.ts';
import type { Contact } from '../../wire/contact.ts';
import type { GroupEntry } from '../groups/group-table.ts';
import type { Membership } from '../groups/membership.ts';
import type { SourceGaps } from '../groups/source-gaps.ts';
import type { PortHost } from '../io/host.ts';
import type { VethIngress } from '../veth/ingress.ts';
import type { Veth } from '../veth/veth.ts';

/** Finds nodes by name. `find` resolves to null if the fleet has no such node, and to undefined if nobody can tell. */
export interface NodeDirectory {
  get(name: string): Contact | undefined;
  find(name: string): Promise<Contact | null | undefined>;
  note(contact: Contact): void;
  contactOf(router: RouterConfig): Contact;
}

export interface ClientHost extends Omit<PortHost, 'listener'> {
  readonly directory: NodeDirectory;
  readonly ingress: Pick<VethIngress, 'receive' | 'isHolding'>;
  readonly membership: Pick<Membership, 'gather'>;
  readonly sourceGaps: Pick<SourceGaps, 'add'>;
}

/** What the library is told in place of what it asked for. */
export class Refusal extends Error {
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string) {
    super(message);
    this.code = code;
  }
}

/** What a channel needs of its session. */
export interface Line {
  readonly host: ClientHost;
  readonly veth: Veth;
  /** The pod's end of the connection, which is the source of what it publishes. */
  readonly address: number;
  readonly port: number;
  /** Whether the socket holds as much as it may for a client that does not read. */
  readonly isBackedUp: boolean;
  /** Whether the kernel has taken all that was written. */
  readonly isDrained: boolean;
  readonly outbox: Outbox;
  /** Opens a channel that the library has not asked for. Undefined if there are too many. */
  spawn(parent: Channel): Channel | undefined;
  forget(channel: Channel): void;
}

/** What one kind of channel does. */
export interface Role {
  handleMessage?(body: Buffer): void;
  handleCredit?(bytes: number): void;
  handleEnd?(): void;
  /** Called on each tick. */
  review?(): void;
  /** Called before `close` if the agent is stopping. */
  handleStop?(): void;
  close?(): void;
}

export type Right = 'sends' | 'receives' | 'either';

function infoOf({ config }: GroupEntry): GroupInfo {
  const { address, delivery = 'BestEffort', ports, noticePort, replaySeconds, layers } = config;
  const named = layers.map(({ name, ports: ofLayer, dscp }) => ({ name, ports: ofLayer, dscp }));
  return {
    address,
    delivery,
    ports,
    noticePort,
    replaySeconds,
    layers: named.length > 0 ? named : [{ name: 'default' }],
  };
}

/** One thing that a pod does with one group, for as long as the group's selectors let it. Bytes in flight are bounded both ways. */
export class Channel {
  role: Role | undefined;
  group: GroupEntry;
  readonly id: number;
  /** The group's, in the pod's namespace. */
  readonly name: string;
  readonly line: Line;
  /** Message bytes that the library has not credited, and that it has not been credited with. */
  sentBytes = 0;
  heldBytes = 0;
  readonly #right: Right;
  #overlay: unknown;
  #told: { config: GroupConfig; summary: string } | undefined;

  constructor(line: Line, id: number, name: string, right: Right) {
    this.line = line;
    this.id = id;
    this.name = name;
    this.#right = right;
    this.#overlay = line.host.slot.overlay;
    this.group = this.#permitted(name);
  }

  get hasRoom(): boolean {
    return this.sentBytes < WINDOW_BYTES && !this.line.isBackedUp;
  }

  announceOpen(): void {
    const group = infoOf(this.group);
    const summary = JSON.stringify(group);
    if (summary !== this.#told?.summary) this.tell({ type: 'opened', group });
    this.#told = { config: this.group.config, summary };
  }

  tell(note: AgentNote): void {
    this.line.outbox.add(encodeNote(this.id, note));
  }

  send(head: Buffer, payload: Buffer, start = 0, end = payload.length): void {
    this.sentBytes += MESSAGE_COST_BYTES + head.length + end - start;
    this.line.outbox.addMessage(this.id, head, payload, start, end);
  }

  credit(bytes = this.heldBytes): void {
    this.heldBytes -= bytes;
    if (bytes > 0) this.line.outbox.add(encodeCredit(this.id, bytes));
  }

  /** Throws a Refusal if it must end. */
  review(): void {
    const group = this.#permitted(this.name);
    this.#overlay ??= this.line.host.slot.overlay;
    if (group.id !== this.group.id || this.line.host.slot.overlay !== this.#overlay) {
      throw new Refusal('Interrupted', 'the group or the node has changed');
    }
    this.group = group;
    if (this.#told && this.#told.config !== group.config) this.announceOpen();
    this.role?.review?.();
  }

  close(refusal?: Refusal): void {
    const { role } = this;
    this.role = undefined;
    this.line.forget(this);
    role?.close?.();
    if (refusal) this.tell({ type: 'failed', code: refusal.code, message: refusal.message });
  }

  #permitted(name: string): GroupEntry {
    const { veth, host } = this.line;
    const pod = veth.rights;
    // An agent that takes over joins the overlay only once its predecessor's subscribers are back.
    const isServed = host.slot.overlay !== undefined || (host.slot.isResuming && this.#right === 'receives');
    if (!pod || !isServed) throw new Refusal('Interrupted', 'the agent is not carrying traffic just now');
    const group = pod.groups.named.get(name);
    if (!group)
      throw new Refusal(
        'GroupNotFound',
        `namespace ${pod.config.namespace} has no MulticastGroup ${name} with an address`,
      );
    if (this.#right !== 'either' && (group.span.isIpv6 || group.span.size > 1))
      throw new Refusal(
        'Invalid',
        `the library's multicast needs one IPv4 address, and the group ${name} has ${group.config.address}; use a socket`,
      );
    const rights = { sends: pod.sends.has(group), receives: pod.receives.has(group) };
    if (this.#right === 'either' ? rights.sends || rights.receives : rights[this.#right]) return group;
    const selector = { sends: 'spec.sources', receives: 'spec.receivers', either: 'spec.sources or spec.receivers' }[
      this.#right
    ];
    throw new Refusal(
      'NotAllowed',
      `the labels of the pod ${pod.config.name} do not match ${selector} of the group ${name}`,
    );
  }
}
