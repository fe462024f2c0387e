import { MAX_PARTIAL_PACKETS } from '../util/constants.ts';
import { ReassemblyTable } from '../util/reassembly.ts';
import { PIECE, PIECE_HEADER_BYTES, WHOLE_HEADER_BYTES } from './chunk.ts';

interface PartialPacket {
  length: number;
  missing: number;
  buffer: Buffer;
}

/** Which of a body's chunks to unpack. */
export const Chunks = { whole: 1, pieces: 2, all: 3 } as const;
export type Chunks = (typeof Chunks)[keyof typeof Chunks];

/** The buffer is reused on return. */
type PacketHandler = (packet: Buffer, start: number, length: number, flags: number) => void;

type DropCounter = { countDrop(reason: 'malformedFrame' | 'incomplete'): void };

/** Turns one stream's frames back into packets. Frames may come in any order, but each at most once. */
export class Unpacker {
  readonly #host: DropCounter;
  readonly #take: PacketHandler;
  /** By packet number. They end with their stream. */
  readonly #partials: ReassemblyTable<number, PartialPacket>;
  /** That of the last packet to be completed, for the next. */
  #spare: Buffer | undefined;

  constructor(host: DropCounter, take: PacketHandler) {
    this.#host = host;
    this.#take = take;
    const limits = { count: MAX_PARTIAL_PACKETS, timeoutMs: Number.POSITIVE_INFINITY };
    this.#partials = new ReassemblyTable(limits, () => host.countDrop('incomplete'));
  }

  get isBetweenPackets(): boolean {
    return this.#partials.isEmpty;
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
    const number = body.readUInt32BE(chunk + 3);
    const length = body.readUInt16BE(chunk + 7);
    const offset = body.readUInt16BE(chunk + 9);
    const partial = this.#partials.get(number) ?? this.#begin(number, length);
    if (length !== partial.length || offset + end - start > length || end - start > partial.missing)
      return this.#host.countDrop('malformedFrame');
    partial.missing -= body.copy(partial.buffer, offset, start, end);
    if (partial.missing > 0) return;
    this.#partials.delete(number);
    this.#spare = partial.buffer;
    this.#take(partial.buffer, 0, length, (body[chunk] as number) & ~PIECE);
  }

  #begin(number: number, length: number): PartialPacket {
    const buffer = this.#spare && this.#spare.length >= length ? this.#spare : Buffer.alloc(length);
    const partial = { length, missing: length, buffer };
    this.#spare = undefined;
    this.#partials.set(number, partial);
    return partial;
  }
}
