import type { Socket } from 'node:net';
import type { Counters } from '../../forward/counters.ts';
import type { PeeringTransport } from '../../forward/peering-transport.ts';
import { PEERING } from '../../util/constants.ts';

export interface TcpWayOwner {
  readonly counters: Counters;
  batch(work: () => void): void;
  onDatagram(transport: PeeringTransport, datagram: Buffer, start: number, length: number): void;
  onPending(connection: TcpWay): void;
  onTrust(connection: TcpWay): void;
  onClosed(connection: TcpWay): void;
}

const LENGTH_BYTES = 2;
/** A session's window keeps far below this, unless the far end confirms what it has not read. */
const MAX_UNSENT_BYTES = 16 * 2 ** 20;

/** Datagrams over TCP, each behind its length. */
export class TcpWay implements PeeringTransport {
  readonly kind = 'tcp';
  readonly name: string;
  readonly #socket: Socket;
  readonly #owner: TcpWayOwner;
  #unsent: Buffer[] = [];
  #unread: Buffer = Buffer.alloc(0);

  constructor(socket: Socket, name: string, owner: TcpWayOwner) {
    this.name = name;
    this.#socket = socket.setNoDelay();
    this.#owner = owner;
    socket.on('data', (chunk: Buffer) => owner.batch(() => this.#read(chunk)));
    socket.on('error', () => undefined);
    socket.on('close', () => owner.batch(() => owner.onClosed(this)));
  }

  send(datagram: Buffer, start: number, length: number): void {
    const { counters } = this.#owner;
    if (this.#socket.destroyed || this.#socket.writableLength > MAX_UNSENT_BYTES)
      return void counters.drops.sendFailed++;
    const record = Buffer.allocUnsafe(LENGTH_BYTES + length);
    record.writeUInt16BE(length);
    datagram.copy(record, LENGTH_BYTES, start, start + length);
    counters.frames.sent++;
    counters.frameBytes.sent += length;
    if (this.#unsent.push(record) === 1) this.#owner.onPending(this);
  }

  flush(): void {
    if (this.#unsent.length > 0 && !this.#socket.destroyed) this.#socket.write(Buffer.concat(this.#unsent));
    this.#unsent = [];
  }

  trust(): void {
    this.#owner.onTrust(this);
  }

  close(): void {
    this.flush();
    this.#socket.destroy();
  }

  #read(chunk: Buffer): void {
    const { counters, onDatagram } = this.#owner;
    this.#unread = this.#unread.length > 0 ? Buffer.concat([this.#unread, chunk]) : chunk;
    while (this.#unread.length >= LENGTH_BYTES && !this.#socket.destroyed) {
      const [bytes, length] = [this.#unread, this.#unread.readUInt16BE()];
      if (length > PEERING.streamRecordBytes) {
        counters.drops.malformedFrame++;
        return this.close();
      }
      if (bytes.length < LENGTH_BYTES + length) return;
      this.#unread = bytes.subarray(LENGTH_BYTES + length);
      counters.frames.received++;
      counters.frameBytes.received += length;
      onDatagram(this, bytes, LENGTH_BYTES, length);
    }
  }
}
