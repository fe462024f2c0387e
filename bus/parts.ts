/** A message above the server's payload limit travels in parts, each marked `id index count` in this header. */
export const PART_HEADER = 'Grovecast-Part';

/** What may wait for its last part, on one subscription. A node that has been taken over must not fill the operator's memory. */
export const MAX_BYTES = { toOperator: 32 * 2 ** 20, toOthers: 256 * 2 ** 20 };
const MAX_UNFINISHED = 64;

export function split(payload: Uint8Array, partBytes: number): Uint8Array[] {
  const count = Math.ceil(payload.length / partBytes);
  return Array.from({ length: count }, (_, index) => payload.subarray(index * partBytes, (index + 1) * partBytes));
}

/** NATS keeps one publisher's order, so a part out of turn means that one was lost, and the message with it. */
export class Assembler {
  readonly #unfinished = new Map<string, Uint8Array[]>();
  readonly #maxBytes: number;
  #bytes = 0;

  constructor(maxBytes = MAX_BYTES.toOthers) {
    this.#maxBytes = maxBytes;
  }

  /** Returns all parts of a message once its last has come. */
  add(mark: string, data: Uint8Array): Uint8Array[] | undefined {
    const [id = '', index, count] = mark.split(' ');
    const parts = this.#take(id);
    if (Number(index) !== parts.length) return undefined;
    parts.push(data);
    if (parts.length === Number(count)) return parts;
    this.#unfinished.set(id, parts);
    for (const part of parts) this.#bytes += part.length;
    for (const oldest of this.#unfinished.keys()) {
      if (this.#unfinished.size <= MAX_UNFINISHED && this.#bytes <= this.#maxBytes) break;
      this.#take(oldest);
    }
    return undefined;
  }

  #take(id: string): Uint8Array[] {
    const parts = this.#unfinished.get(id) ?? [];
    this.#unfinished.delete(id);
    for (const part of parts) this.#bytes -= part.length;
    return parts;
  }
}
