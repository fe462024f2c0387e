import type { MemberCounters } from '../../forward/ports.ts';
import { SendBatch } from '../../linux/batches.ts';
import { ERRNO, type Socket } from '../../linux/libc.ts';
import type { Address } from '../../wire/ip/address.ts';
import { datagramsIn, destinationOf, splitRun, unfragmentedLength } from '../../wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED } from '../../wire/ip/ipv4.ts';
import { ETHERNET_BYTES } from './bpf.ts';
import type { PortHost } from './host.ts';
import { openWritingSocket, PREFIX_BYTES, VNET_GSO_UDP, VNET_NEEDS_CHECKSUM, Vnet } from './packet-socket.ts';
import { ShapedWriter } from './shaped-writer.ts';
import { type Diverter, type TxLink, writeTo } from './tx-link.ts';

const BATCH_FRAMES = 1_024;
const DATA_BYTES = 2 ** 20;
const SINGLY_MS = 60_000;

type WriterHost = Pick<PortHost, 'loop' | 'counters' | 'interfaces'>;

export type LostWrite = (txLink: TxLink, destination: Address, packets: number) => void;

/** Unless `errno` is 0, so many of a frame's packets have not been written. */
type WriteOutcome = { errno: number; lost: number };

/** What each of a frame's packets counts as. */
function packetBytesIn(frame: Buffer): number {
  if (frame[Vnet.gsoType] !== VNET_GSO_UDP) return unfragmentedLength(frame, PREFIX_BYTES, frame.length - PREFIX_BYTES);
  return frame.readUInt16LE(Vnet.headerLength) - ETHERNET_BYTES + frame.readUInt16LE(Vnet.gsoSize);
}

/** The frames that wait for one socket. */
class Pending {
  readonly socket: Socket;
  readonly batch: SendBatch;
  readonly txLinks: TxLink[] = [];
  readonly members: (MemberCounters | undefined)[] = [];
  readonly starts = new Int32Array(BATCH_FRAMES);
  readonly lengths = new Int32Array(BATCH_FRAMES);
  readonly packets = new Int32Array(BATCH_FRAMES);

  constructor(socket: Socket, data: Buffer<ArrayBuffer>) {
    this.socket = socket;
    this.batch = new SendBatch(BATCH_FRAMES, data);
  }
}

/** Hands frames to the kernel by each link's path. One that is refused is tried another way before it counts as lost. */
export class Writer {
  /** Where the frames lie, each with its vnet header. */
  readonly data = Buffer.alloc(DATA_BYTES);
  readonly #host: WriterHost;
  readonly #onLost: LostWrite;
  readonly #direct = new Pending(openWritingSocket({ isDirect: true }), this.data);
  readonly #queued: Pending;
  readonly #shaped: ShapedWriter;
  readonly #single = Buffer.alloc(PREFIX_BYTES + 2 ** 16);
  #isClosed = false;

  /** `queued` is the socket for the links of that path. */
  constructor(host: WriterHost, queued: Socket, onLost: LostWrite) {
    this.#onLost = onLost;
    this.#host = host;
    this.#queued = new Pending(queued, this.data);
    this.#shaped = new ShapedWriter(host.interfaces);
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** The frame must stay as it is until `send`. It has been counted in `member`, from which what is lost is taken off. */
  add(txLink: TxLink, start: number, length: number, packetCount: number, member?: MemberCounters): void {
    if (this.#isClosed) return;
    const { counters, loop } = this.#host;
    counters.kernelMessages.pods++;
    counters.packets.delivered += packetCount;
    txLink.written?.count(this.data, start + PREFIX_BYTES, length - PREFIX_BYTES, 'forwarded', packetCount, loop.nowMs);
    if (txLink.path === 'shaped') return this.#writeShaped(txLink, this.data.subarray(start, start + length), member);
    if (txLink.diverter?.diverts(destinationOf(this.data, start + PREFIX_BYTES)))
      return this.#divert(txLink, txLink.diverter, this.data.subarray(start, start + length), member);
    const pending = txLink.path === 'direct' ? this.#direct : this.#queued;
    const { batch, txLinks, members, starts, lengths, packets } = pending;
    if (batch.isFull) this.#send(pending);
    txLinks[batch.count] = txLink;
    members[batch.count] = member;
    starts[batch.count] = start;
    lengths[batch.count] = length;
    packets[batch.count] = packetCount;
    batch.begin(txLink.linkAddress);
    batch.append(start, length);
  }

  send(): void {
    this.#send(this.#direct);
    this.#send(this.#queued);
  }

  handleTick(): void {
    this.#shaped.closeIdle(this.#host.loop.nowMs);
  }

  /** From then on the pods are another agent's. */
  close(): void {
    this.#isClosed = true;
    this.#direct.socket.closeAside();
    this.#shaped.close();
  }

  #writeShaped(txLink: TxLink, frame: Buffer, member: MemberCounters | undefined): void {
    const errno = this.#shaped.write(txLink, frame, this.#host.loop.nowMs);
    const outcome = txLink.path === 'direct' ? writeTo(txLink, this.#direct.socket, frame) : errno;
    this.#noteOutcome(txLink, frame, member, { errno: outcome, lost: 1 });
  }

  #divert(txLink: TxLink, diverter: Diverter, frame: Buffer, member: MemberCounters | undefined): void {
    // Frames from before the diversion keep their place.
    if (this.#direct.txLinks.slice(0, this.#direct.batch.count).includes(txLink)) this.#send(this.#direct);
    const flags = (frame[Vnet.flags] as number) & VNET_NEEDS_CHECKSUM ? CHECKSUM_UNFINISHED : 0;
    const outcome = this.#eachPacket(frame, (single) =>
      diverter.write(single.subarray(PREFIX_BYTES), flags, () => writeTo(txLink, this.#direct.socket, single)),
    );
    this.#noteOutcome(txLink, frame, member, outcome);
  }

  #send({ socket, batch, txLinks, members, starts, lengths, packets }: Pending): void {
    if (batch.count === 0) return;
    batch.send(socket, (index, errno) => {
      const [txLink, start] = [txLinks[index] as TxLink, starts[index] as number];
      const frame = this.data.subarray(start, start + (lengths[index] as number));
      const mayTakeSingly = errno === ERRNO.ENOBUFS && txLink.path === 'direct' && frame[Vnet.gsoType] === VNET_GSO_UDP;
      const outcome = mayTakeSingly ? this.#writeSingly(txLink, frame) : { errno, lost: packets[index] as number };
      this.#noteOutcome(txLink, frame, members[index], outcome);
    });
  }

  /** On the direct path the kernel does not segment a run for a veth whose offloads are off, but drops it. */
  #writeSingly(txLink: TxLink, run: Buffer): WriteOutcome {
    const outcome = this.#eachPacket(run, (single) => writeTo(txLink, this.#direct.socket, single));
    if (outcome.errno === 0) txLink.singlyUntilMs = this.#host.loop.nowMs + SINGLY_MS;
    return outcome;
  }

  /** Writes a run as frames of one packet each, up to the first that fails. */
  #eachPacket(run: Buffer, write: (single: Buffer) => number): WriteOutcome {
    if (run[Vnet.gsoType] !== VNET_GSO_UDP) return { errno: write(run), lost: 1 };
    const single = this.#single;
    let [errno, lost] = [0, 0];
    run.copy(single, 0, 0, PREFIX_BYTES);
    single.fill(0, Vnet.gsoType, Vnet.checksumStart);
    splitRun(run.subarray(PREFIX_BYTES), run.readUInt16LE(Vnet.gsoSize), single.subarray(PREFIX_BYTES), (length) => {
      errno ||= write(single.subarray(0, PREFIX_BYTES + length));
      if (errno !== 0) lost++;
    });
    return { errno, lost };
  }

  #noteOutcome(txLink: TxLink, frame: Buffer, member: MemberCounters | undefined, { errno, lost }: WriteOutcome): void {
    if (errno === 0) return;
    const { counters, loop } = this.#host;
    counters.packets.delivered -= lost;
    member?.add(-lost * datagramsIn(frame, PREFIX_BYTES), -lost * packetBytesIn(frame));
    member?.drop('injectFailed', lost);
    counters.drops.injectFailed++;
    const length = frame.length - PREFIX_BYTES;
    txLink.written?.count(frame, PREFIX_BYTES, length, 'forwarded', -lost, loop.nowMs);
    txLink.written?.count(frame, PREFIX_BYTES, length, 'injectFailed', lost, loop.nowMs);
    txLink.failures.errno = errno;
    txLink.failures.note(loop.nowMs);
    this.#onLost(txLink, destinationOf(frame, PREFIX_BYTES), lost);
  }
}
