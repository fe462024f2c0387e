import type { Socket } from 'node:net';
import { HEADER_BYTES, Kind, writeHeader } from './wire.ts';

/** It takes any `Uint8Array`, and unlike `set` needs no view of a part. */
const { copy } = Buffer.prototype;
const BLOCK_BYTES = 256 * 1_024;
const MAX_SPARE_BLOCKS = 16;
/** Blocks that no socket is still writing from. All outboxes share them, so an idle one holds no memory. */
const spare: Buffer[] = [];

/** Gathers the frames of one turn of the event loop, so that they take few writes and no allocation. */
export class Outbox {
  readonly #socket: Socket;
  #block: Buffer | undefined;
  #end = 0;

  constructor(socket: Socket) {
    this.#socket = socket;
  }

  /** What has not been handed to the socket yet. */
  get bytes(): number {
    return this.#end;
  }

  add(frame: Buffer): void {
    if (frame.length > BLOCK_BYTES) {
      this.flush();
      this.#socket.write(frame);
      return;
    }
    this.#blockFor(frame.length).set(frame, this.#end);
    this.#end += frame.length;
  }

  /** The message's body is `head` and then that part of `payload`. */
  addMessage(channel: number, head: Buffer, payload: Uint8Array, start = 0, end = payload.length): void {
    const bodyBytes = head.length + end - start;
    const block = this.#blockFor(HEADER_BYTES + bodyBytes);
    let at = writeHeader(block, this.#end, Kind.message, channel, bodyBytes);
    for (let index = 0; index < head.length; index++) block[at++] = head[index] as number;
    this.#end = at + copy.call(payload, block, at, start, end);
  }

  flush(): void {
    const [socket, block, end] = [this.#socket, this.#block, this.#end];
    if (!block) return;
    this.#block = undefined;
    this.#end = 0;
    // Frames that must wait for a slow reader are copied, or each few of them would keep a whole block.
    const mustWait = socket.writableLength > 0;
    if (!socket.destroyed) socket.write(mustWait ? Buffer.copyBytesFrom(block, 0, end) : block.subarray(0, end));
    if ((mustWait || socket.writableLength === 0) && spare.length < MAX_SPARE_BLOCKS) spare.push(block);
  }

  #blockFor(bytes: number): Buffer {
    if (this.#end + bytes > BLOCK_BYTES) this.flush();
    this.#block ??= spare.pop() ?? Buffer.allocUnsafeSlow(BLOCK_BYTES);
    return this.#block;
  }
}
