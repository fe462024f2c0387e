import type { Host } from '../forward/host.ts';
import { MAX_PARTIAL_PACKETS } from '../util/constants.ts';
import { PIECE, PIECE_HEADER_BYTES, WHOLE_HEADER_BYTES } from './chunk.ts';

interface Partial {
  number: number;
  length: number;
  missing: number;
  buffer: Buffer;
}

/** Which of a body's chunks to unpack. */
export const Chunks = { whole: 1, pieces: 2, all: 3 } as const;
export type Chunks = (typeof Chunks)[keyof typeof Chunks];

/** The buffer is reused on return. */
type Take = (packet: Buffer, start: number, length: number, flags: number) => void;

/** Turns one stream's frames back into packets. Frames may come in any order, but each at most once. */
export class Unpacker {
  readonly #host: Pick<Host, 'countDrop'>;
  readonly #take: Take;
  readonly #partials: Partial[] = [];

  constructor(host: Pick<Host, 'countDrop'>, take: Take) {
    this.#host = host;
    this.#take = take;
  }

  static toHost(host: Host, group: number, layer: number, orders: number): Unpacker {
    return new Unpacker(host, (packet, start, length, flags) =>
      host.deliver(group, packet, start, length, flags, layer, orders),
    );
  }

  get isBetweenPackets(): boolean {
    return this.#partials.every(({ missing }) => missing === 0);
  }

  /** Returns how many packets begin in the body from `first` on. */
  unpack(body: Buffer, first = 0, chunks: Chunks = Chunks.all): number {
    let count = 0;
    for (let chunk = first; chunk < body.length; ) {
      const flags = body[chunk] as number;
      const start = chunk + (flags & PIECE ? PIECE_HEADER_BYTES : WHOLE_HEADER_BYTES);
      const end = start > body.length ? start : start + body.readUInt16BE(chunk + 1);
      if (end > body.length) this.#host.countDrop('malformedFrame');
      else if (flags & PIECE && chunks & Chunks.pieces) this.#addPiece(body, chunk, end);
      else if (!(flags & PIECE) && chunks & Chunks.whole) this.#take(body, start, end - start, flags);
      if (!(flags & PIECE) || (start <= body.length && body.readUInt16BE(chunk + 9) === 0)) count++;
      chunk = end;
    }
    return count;
  }

  #addPiece(body: Buffer, chunk: number, end: number): void {
    const start = chunk + PIECE_HEADER_BYTES;
    const length = body.readUInt16BE(chunk + 7);
    const offset = body.readUInt16BE(chunk + 9);
    const partial = this.#partialFor(body.readUInt32BE(chunk + 3), length);
    if (length !== partial.length || offset + end - start > length || end - start > partial.missing) {
      return this.#host.countDrop('malformedFrame');
    }
    partial.missing -= body.copy(partial.buffer, offset, start, end);
    if (partial.missing > 0) return;
    this.#take(partial.buffer, 0, length, (body[chunk] as number) & ~PIECE);
  }

  /** Reuses a finished entry if there is one. When all are waiting for lost pieces, the oldest is given up. */
  #partialFor(number: number, length: number): Partial {
    let spare: Partial | undefined;
    for (const partial of this.#partials) {
      if (partial.missing > 0 && partial.number === number) return partial;
      if (!spare || partial.missing === 0 || (spare.missing > 0 && partial.number < spare.number)) spare = partial;
    }
    if (!spare || (spare.missing > 0 && this.#partials.length < MAX_PARTIAL_PACKETS)) {
      spare = { number, length, missing: 0, buffer: Buffer.alloc(length) };
      this.#partials.push(spare);
    }
    if (spare.missing > 0) this.#host.countDrop('incomplete');
    if (spare.buffer.length < length) spare.buffer = Buffer.alloc(length);
    spare.number = number;
    spare.length = length;
    spare.missing = length;
    return spare;
  }
}
