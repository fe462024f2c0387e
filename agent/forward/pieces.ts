import { MAX_FRAME_BYTES, MAX_PARTIAL_ROUTED, REFRESH_MS } from '../util/constants.ts';
import type { Host } from './host.ts';
import type { Packet } from './label.ts';

/** Puts packets together that were too long for one frame. When too many wait for lost pieces, the oldest is given up. */
export class Pieces {
  readonly #host: Host;
  readonly #partials = new Map<string, { payloads: Map<number, Buffer>; bytes: number; untilMs?: number }>();

  constructor(host: Host) {
    this.#host = host;
  }

  /** Returns the whole packet, if this is one or completes one. */
  add<P extends Pick<Packet, 'source' | 'piece' | 'payload'>>(packet: P): P | undefined {
    const { source, piece, payload } = packet;
    if (!piece) return packet;
    const key = `${source}/${piece.serial}/${piece.count}`;
    const partial = this.#partials.get(key) ?? { payloads: new Map(), bytes: 0 };
    partial.bytes += payload.length;
    if (piece.index >= piece.count || partial.bytes > MAX_FRAME_BYTES)
      return void this.#host.countDrop('malformedFrame');
    partial.payloads.set(piece.index, Buffer.from(payload));
    this.#partials.set(key, partial);
    if (this.#partials.size > MAX_PARTIAL_ROUTED) this.#giveUp(this.#partials.keys().next().value as string);
    if (partial.payloads.size < piece.count) return undefined;
    this.#partials.delete(key);
    const inOrder = [...partial.payloads].sort(([a], [b]) => a - b).map(([, bytes]) => bytes);
    return { ...packet, piece: undefined, payload: Buffer.concat(inOrder) };
  }

  /** Call at least once a refresh, so that no piece lives until its serial comes round again. */
  expire(nowMs: number): void {
    for (const [key, partial] of this.#partials) {
      partial.untilMs ??= nowMs + REFRESH_MS;
      if (nowMs >= partial.untilMs) this.#giveUp(key);
    }
  }

  #giveUp(key: string): void {
    this.#partials.delete(key);
    this.#host.countDrop('incomplete');
  }
}
