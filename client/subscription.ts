import type { AppChannel } from './channel.ts';
import { type Abortable, GrovecastError } from './errors.ts';
import { Inbox } from './inbox.ts';
import { type AgentNote, costOf, type OrderName, RECEIVED_HEADER_BYTES, type SubscribeRequest } from './wire.ts';

export interface SubscribeOptions extends Abortable {
  /**
   * `source`: as each node sent them, across layers. `layer`: so within each layer, and no layer waits for another. `none`: as they
   * arrive. The default is `source`, except in a `BestEffort` group, which has only `none`.
   */
  order?: OrderName | undefined;
  /** Take only this many layers, the most important. */
  layers?: number | undefined;
  /** Where to begin in a group with `spec.replay`: so many seconds ago, at a time, or with the live stream. The default is the group's. */
  replay?: { seconds: number } | { since: Date } | false | undefined;
}

export function replayRequestFor({ replay }: SubscribeOptions): SubscribeRequest['replay'] {
  if (replay === undefined) return {};
  if (replay === false) return undefined;
  const { seconds, since } = { ...replay } as { seconds?: unknown; since?: unknown };
  const ago =
    since instanceof Date && seconds === undefined ? Math.max(Date.now() - since.getTime(), 0) / 1_000 : seconds;
  if (typeof ago === 'number' && ago >= 0 && Number.isFinite(ago)) return { seconds: ago };
  throw new GrovecastError(
    'Invalid',
    'replay must be false, { seconds } with a number from 0, or { since } with a Date',
  );
}

export interface Message {
  type: 'message';
  data: Buffer;
  layer: string;
  /** The UDP port that it was sent to, and the pod and port that it came from. */
  port: number;
  from: { address: string; port: number };
}

/** Messages are missing here: `lost` on the way, `expired` before a replay, dropped for a `slowReader`, or sent while the subscription was `interrupted`. */
export interface Gap {
  type: 'gap';
  cause: 'lost' | 'expired' | 'slowReader' | 'interrupted';
  /** Undefined if all layers are concerned. */
  layer: string | undefined;
  /** Undefined if it is not known. */
  missed: number | undefined;
}

/** The layers that reach this node have changed. */
export interface LayerChange {
  type: 'layers';
  receiving: string[];
  shed: string[];
}

export type SubscriptionEvent = Message | Gap | LayerChange;

export class Subscription extends Inbox<SubscriptionEvent> {
  readonly #channel: AppChannel;
  readonly #layers: number | undefined;
  #shed = '';
  #source = { bits: 0, address: '0.0.0.0' };

  constructor(channel: AppChannel, { signal, layers }: SubscribeOptions) {
    super(channel, signal);
    this.#channel = channel;
    this.#layers = layers;
    channel.listener = {
      onMessage: (body) => this.#handleMessage(body),
      onNote: (note) => this.#handleNote(note),
      onResume: () => this.put({ type: 'gap', cause: 'interrupted', layer: undefined, missed: undefined }),
      onClose: (error) => this.end(error),
    };
  }

  #nameOf(layer: number): string {
    return this.#channel.group.layers[layer]?.name ?? String(layer);
  }

  #handleMessage(body: Buffer): void {
    const bits = body.readInt32BE(0);
    if (bits !== this.#source.bits) this.#source = { bits, address: body.subarray(0, 4).join('.') };
    const from = { address: this.#source.address, port: body.readUInt16BE(4) };
    const data = this.kept(body.subarray(RECEIVED_HEADER_BYTES));
    this.put(
      { type: 'message', data, layer: this.#nameOf(body.readUInt8(8)), port: body.readUInt16BE(6), from },
      costOf(body),
    );
  }

  #handleNote(note: AgentNote): void {
    if (note.type === 'gap')
      this.put({ type: 'gap', cause: note.cause, layer: this.#nameOf(note.layer), missed: note.missed });
    if (note.type !== 'layers' || String(note.shed) === this.#shed) return;
    this.#shed = String(note.shed);
    const names = this.#channel.group.layers.slice(0, this.#layers).map(({ name }) => name);
    const [receiving, shed] = [false, true].map((isShed) =>
      names.filter((_, layer) => note.shed.includes(layer) === isShed),
    );
    this.put({ type: 'layers', receiving: receiving ?? [], shed: shed ?? [] });
  }
}
