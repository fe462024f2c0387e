import { PIECE, PIECE_HEADER_BYTES, WHOLE_HEADER_BYTES } from './chunk.ts';
import type { OutboundStream } from './encryption.ts';
import { HEADER_BYTES, LAYER_OFFSET, LayerBits, TAG_BYTES } from './frame.ts';

/** Fills the first `bytes` of each body. `number` is how many packets were begun before the frame. */
export interface PreambleWriter {
  bytes: number;
  write(frame: Buffer, number: number, channel: number): void;
}

/** Takes an encrypted frame, with its channel if it is labelled. The buffer is reused on return. */
export type FrameSink = (frame: Buffer, length: number, channel: number | undefined) => void;

/**
 * Packs one stream's packets into frames. A packet that fits a frame is never split, so a lost frame costs only its own
 * packets. Larger ones fill their frames to the brim, which gives the runs of equal size that segmentation offload needs.
 */
export class Packer {
  begun = 0;
  readonly #outbound: OutboundStream;
  readonly #emit: FrameSink;
  readonly #preamble: PreambleWriter | undefined;
  #first: number;
  #limit: number;
  #end: number;
  #begunBefore = 0;
  /** In a labelled stream, that of all packets in the frame that is being filled. */
  #channel: number | undefined;

  constructor(outbound: OutboundStream, emit: FrameSink, preamble?: PreambleWriter) {
    this.#outbound = outbound;
    this.#emit = emit;
    this.#preamble = preamble;
    this.#limit = outbound.frame.length - TAG_BYTES;
    this.#end = this.#first = HEADER_BYTES + (preamble?.bytes ?? 0);
  }

  /** The stream goes on in frames of this size. */
  resize(frameBytes: number): void {
    if (frameBytes === this.#limit + TAG_BYTES) return;
    this.flush();
    this.#outbound.resize(frameBytes);
    this.#limit = frameBytes - TAG_BYTES;
  }

  /** The stream goes on with these bits in its layer's byte, and a sequence header of that many bytes. */
  reshape(layer: number, sequenceHeaderBytes: number): void {
    this.flush();
    this.#outbound.frame[LAYER_OFFSET] = layer;
    this.#end = this.#first = HEADER_BYTES + sequenceHeaderBytes;
  }

  add(packet: Buffer, start: number, length: number, flags: number, channel = 0): void {
    if ((this.#outbound.frame[LAYER_OFFSET] as number) & LayerBits.labelled && channel !== this.#channel) {
      this.flush();
      this.#channel = channel;
    }
    if (this.#first + WHOLE_HEADER_BYTES + length > this.#limit) return this.#addPieces(packet, start, length, flags);
    if (this.#end + WHOLE_HEADER_BYTES + length > this.#limit) this.flush();
    const { frame } = this.#outbound;
    this.begun++;
    frame[this.#end] = flags;
    frame.writeUInt16BE(length, this.#end + 1);
    packet.copy(frame, this.#end + WHOLE_HEADER_BYTES, start, start + length);
    this.#end += WHOLE_HEADER_BYTES + length;
  }

  /** Ends the frame, and passes over the numbers of so many packets. */
  skip(count: number): void {
    this.flush();
    this.#begunBefore = this.begun += count;
  }

  flush(): void {
    if (this.#end !== this.#first) this.encrypt();
  }

  /** Sends the frame, though it may hold only its sequence header. */
  encrypt(): void {
    this.#preamble?.write(this.#outbound.frame, this.#begunBefore, this.#channel ?? 0);
    this.#begunBefore = this.begun;
    const length = this.#outbound.encrypt(this.#end - HEADER_BYTES);
    this.#end = this.#first;
    this.#emit(this.#outbound.frame, length, this.#channel);
  }

  #addPieces(packet: Buffer, start: number, length: number, flags: number): void {
    const { frame } = this.#outbound;
    for (let offset = 0; offset < length; ) {
      if (this.#end + PIECE_HEADER_BYTES >= this.#limit) this.flush();
      if (offset === 0) this.begun++;
      const size = Math.min(length - offset, this.#limit - this.#end - PIECE_HEADER_BYTES);
      frame[this.#end] = flags | PIECE;
      frame.writeUInt16BE(size, this.#end + 1);
      frame.writeUInt32BE(this.begun >>> 0, this.#end + 3);
      frame.writeUInt16BE(length, this.#end + 7);
      frame.writeUInt16BE(offset, this.#end + 9);
      packet.copy(frame, this.#end + PIECE_HEADER_BYTES, start + offset, start + offset + size);
      this.#end += PIECE_HEADER_BYTES + size;
      offset += size;
    }
  }
}
