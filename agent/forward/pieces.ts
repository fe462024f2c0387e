import { MAX_FRAME_BYTES, MAX_PARTIAL_ROUTED, REFRESH_MS } from '../util/constants.ts';
import { ReassemblyTable } from '../util/reassembly.ts';
import type { Host } from './host.ts';
import type { PacketHeader } from './packet-header.ts';

/** Joins the pieces of what was too long for one frame. */
export class Pieces extends ReassemblyTable<string, { payloads: Map<number, Buffer>; bytes: number }> {
  readonly #host: Host;

  /** Call `expire` at least once a refresh, so that no piece lives until its serial comes round again. */
  constructor(host: Host) {
    super({ count: MAX_PARTIAL_ROUTED, timeoutMs: REFRESH_MS }, () => host.countDrop('incomplete'));
    this.#host = host;
  }

  /** Returns the whole payload, if this piece completes it. */
  add(
    source: number,
    { serial, index, count }: NonNullable<PacketHeader['piece']>,
    payload: Buffer,
  ): Buffer | undefined {
    const key = `${source}/${serial}/${count}`;
    const partial = this.get(key) ?? { payloads: new Map<number, Buffer>(), bytes: 0 };
    partial.bytes += payload.length;
    if (index >= count || partial.bytes > MAX_FRAME_BYTES) return void this.#host.countDrop('malformedFrame');
    partial.payloads.set(index, Buffer.from(payload));
    if (partial.payloads.size < count) return void this.set(key, partial);
    this.delete(key);
    return Buffer.concat([...partial.payloads].sort(([a], [b]) => a - b).map(([, bytes]) => bytes));
  }
}
