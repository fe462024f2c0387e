import { formatIp, isIpv6, parseIp } from '../../../crds/ip.ts';
import { ReceiveBatch, SendBatch } from '../../linux/batches.ts';
import { ERRNO, SOCK_DGRAM, Socket } from '../../linux/libc.ts';
import { AF_INET, AF_INET6, socketAddress } from '../../linux/socket-address.ts';
import type { Endpoint } from '../../wire/contact.ts';
import { type Address, addressAt, bytesOf } from '../../wire/ip/address.ts';
import { SocketBacklog } from './backlog.ts';
import { endpointOf, parseEndpoint, SOCKET_BUFFER_BYTES, type Transport, type TransportOptions } from './transport.ts';

const IPPROTO_IP = 0;
const IP_MTU_DISCOVER = 10;
const IP_PMTUDISC_DONT = 0;
const IP_PMTUDISC_PROBE = 3;
const IPPROTO_IPV6 = 41;
const IPV6_DONTFRAG = 62;
const IPV6_MTU_DISCOVER = 23;
const IPV6_PMTUDISC_WANT = 1;
const SOL_UDP = 17;
const UDP_SEGMENT = 103;
const UDP_GRO = 104;

/** One buffer holds these slots for what comes in, and behind them what this node makes. So a relay copies nothing. */
const SLOTS = 32;
const SLOT_BYTES = 65_536;
const OWN_START = SLOTS * SLOT_BYTES;
const OWN_BYTES = 2 ** 20;
/** An agent answers no probe during a batch, so after one this long it reads fewer datagrams at once. */
const LONG_BATCH_MS = 20;
const MIN_SLOTS = 2;
const MAX_RUN_FRAMES = 64;
const MAX_RUN_BYTES = 65_000;
/** Frames times their destinations that may wait for one call. */
const MAX_QUEUED_COPIES = 1_024;
const MAX_CACHED_ENDPOINTS = 4_096;
/** Roughly what the kernel charges a socket for a datagram, beyond its bytes. */
const BOOKKEEPING_BYTES = 1_024;

interface Destination {
  socketAddress: Buffer;
  /** Frames this long or longer are sent singly: the route refused a run of them. */
  unsegmentedFrom: number;
  /** The ends of this destination's list of queued copies, or -1. */
  first: number;
  last: number;
}

export function kernelSegmentsUdp(): boolean {
  const socket = new Socket('UDP', AF_INET, SOCK_DGRAM, 0);
  const supported = socket.tryOption(SOL_UDP, UDP_SEGMENT, 0) && socket.tryOption(SOL_UDP, UDP_GRO, 1);
  socket.close();
  return supported;
}

/**
 * One `recvmmsg` for each batch of work, and one `sendmmsg` for all that it produced. A frame is stored once however many destinations get
 * it, and each destination's runs of equal-sized frames cross the kernel as single messages.
 */
export class BatchedTransport implements Transport {
  readonly backlog = new SocketBacklog();
  readonly #options: TransportOptions;
  readonly #socket: Socket;
  readonly #isIpv6: boolean;
  readonly #incoming: ReceiveBatch;
  readonly #outgoing: SendBatch;
  readonly #destinations = new Map<Endpoint, Destination>();
  readonly #senders = new Map<Address, { port: number; endpoint: Endpoint }>();
  readonly #waiting: Destination[] = [];
  /** Queued copies, as lists linked through `next`. */
  readonly #copies = {
    start: new Int32Array(MAX_QUEUED_COPIES),
    length: new Int32Array(MAX_QUEUED_COPIES),
    next: new Int32Array(MAX_QUEUED_COPIES),
  };
  /** For each message of the batch: its destination, its first copy and its number of copies. */
  readonly #runs = {
    destination: [] as Destination[],
    first: new Int32Array(MAX_QUEUED_COPIES),
    size: new Int32Array(MAX_QUEUED_COPIES),
  };
  /** How many are read at once. */
  #slots = SLOTS;
  #copyCount = 0;
  #dataEnd = OWN_START;
  /** How much may be sent before the kernel is asked again. */
  #roomBytes = 0;
  #isFull = false;

  constructor(options: TransportOptions) {
    this.#options = options;
    this.#isIpv6 = isIpv6(options.address);
    this.#socket = new Socket('overlay', this.#isIpv6 ? AF_INET6 : AF_INET, SOCK_DGRAM, 0);
    try {
      this.#socket.bind(socketAddress(parseIp(options.address), options.port));
    } catch (error) {
      this.#socket.close();
      throw error;
    }
    this.#outgoing = new SendBatch(MAX_QUEUED_COPIES, Buffer.alloc(OWN_START + OWN_BYTES));
    this.#incoming = new ReceiveBatch(SLOTS, SLOT_BYTES, this.#outgoing.data);
    this.#socket.growBuffers(SOCKET_BUFFER_BYTES);
    this.#socket.setOption(SOL_UDP, UDP_GRO, 1);
    this.#allowFragments(true);
    this.#socket.onReadable(() => options.batch(this.#receive));
  }

  readonly #receive = (): void => {
    const { counters, onFrame } = this.#options;
    const batch = this.#incoming;
    // A batch that has failed may have left copies that point into the slots.
    this.flush();
    const count = batch.receive(this.#socket, this.#slots);
    const startedAtMs = count > MIN_SLOTS || count === this.#slots ? performance.now() : undefined;
    this.backlog.note(count < this.#slots);
    for (let index = 0; index < count; index++) {
      const from = this.#senderOf(index);
      const end = batch.start(index) + batch.length(index);
      const frameBytes = batch.controlValue(index) || batch.length(index);
      counters.frameBytes.received += batch.length(index);
      for (let start = batch.start(index); start < end; start += frameBytes) {
        counters.frames.received++;
        onFrame(batch.data, start, Math.min(frameBytes, end - start), from);
      }
    }
    if (startedAtMs === undefined) return;
    const isLong = performance.now() - startedAtMs > LONG_BATCH_MS;
    this.#slots = isLong ? Math.max(count >> 2, MIN_SLOTS) : Math.min(this.#slots + 1, SLOTS);
  };

  send(frame: Buffer, start: number, length: number, to: readonly Endpoint[]): void {
    if (to.length === 0) return;
    const { data } = this.#outgoing;
    if (this.#copyCount + to.length > MAX_QUEUED_COPIES || this.#dataEnd + length > data.length) this.flush();
    const at = frame === data ? start : this.#dataEnd;
    if (frame !== data) this.#dataEnd += frame.copy(data, at, start, start + length);
    for (const endpoint of to) {
      if (this.#copyCount < MAX_QUEUED_COPIES) this.#queue(this.#destinationAt(endpoint), at, length);
    }
    this.#roomBytes -= to.length * (length + BOOKKEEPING_BYTES);
  }

  /** The kernel refuses one that is too long for the node's own interface, which tells the prober as much as its loss would. */
  sendWhole(frame: Buffer, length: number, to: Endpoint): void {
    const { counters } = this.#options;
    this.#allowFragments(false);
    const isSent = this.#socket.send(frame.subarray(0, length), this.#destinationAt(to).socketAddress) >= 0;
    this.#allowFragments(true);
    if (!isSent) return;
    counters.frames.sent++;
    counters.frameBytes.sent += length;
    counters.kernelMessages.overlay++;
  }

  /** Data may fill half of the send buffer. Once it has, the kernel is not asked again in the same batch. */
  hasRoom(): boolean {
    if (this.#roomBytes > 0 || this.#isFull) return !this.#isFull;
    this.flush();
    const { bytes, usedBytes } = this.#socket.sendBuffer();
    this.#roomBytes = bytes / 2 - usedBytes;
    this.#isFull = this.#roomBytes <= 0;
    return !this.#isFull;
  }

  flush(): void {
    this.#isFull = false;
    if (this.#copyCount === 0) return;
    for (let destination = this.#waiting.pop(); destination; destination = this.#waiting.pop()) {
      for (let copy = destination.first; copy !== -1; ) copy = this.#addRun(destination, copy);
      destination.first = -1;
    }
    this.#options.counters.kernelMessages.overlay += this.#outgoing.count;
    this.#outgoing.send(this.#socket, this.#recover);
    this.#copyCount = 0;
    this.#dataEnd = OWN_START;
    if (this.#destinations.size > MAX_CACHED_ENDPOINTS) this.#destinations.clear();
  }

  countOverflows(): void {
    const overflows = this.#socket.takeOverflows();
    this.#options.counters.drops.receiveOverflow += overflows;
    if (overflows > 0) this.backlog.noteOverflow();
  }

  close(): void {
    this.#socket.close();
  }

  /** Data may be fragmented, so a narrow link that probes have not found yet loses none of it. MTU probes must not be. */
  #allowFragments(isAllowed: boolean): void {
    const socket = this.#socket;
    if (!this.#isIpv6)
      return socket.setOption(IPPROTO_IP, IP_MTU_DISCOVER, isAllowed ? IP_PMTUDISC_DONT : IP_PMTUDISC_PROBE);
    socket.setOption(IPPROTO_IPV6, IPV6_MTU_DISCOVER, isAllowed ? IPV6_PMTUDISC_WANT : IP_PMTUDISC_PROBE);
    socket.setOption(IPPROTO_IPV6, IPV6_DONTFRAG, Number(!isAllowed));
  }

  #queue(destination: Destination, start: number, length: number): void {
    const { counters } = this.#options;
    const copy = this.#copyCount++;
    this.#copies.start[copy] = start;
    this.#copies.length[copy] = length;
    this.#copies.next[copy] = -1;
    if (destination.first === -1) {
      destination.first = copy;
      this.#waiting.push(destination);
    } else {
      this.#copies.next[destination.last] = copy;
    }
    destination.last = copy;
    counters.frames.sent++;
    counters.frameBytes.sent += length;
  }

  /** A run is frames of one size and perhaps a shorter last one. Returns the copy behind it, or -1. */
  #addRun(destination: Destination, first: number): number {
    const { start, length, next } = this.#copies;
    const frameBytes = length[first] as number;
    const limit = frameBytes >= destination.unsegmentedFrom ? 1 : Math.min(MAX_RUN_FRAMES, MAX_RUN_BYTES / frameBytes);
    const run = this.#outgoing.count;
    this.#outgoing.begin(destination.socketAddress);
    let copy = first;
    let size = 0;
    let endsRun: boolean;
    do {
      this.#outgoing.append(start[copy] as number, length[copy] as number);
      endsRun = ++size + 1 > limit || length[copy] !== frameBytes;
      copy = next[copy] as number;
    } while (!endsRun && copy !== -1 && (length[copy] as number) <= frameBytes);
    if (size > 1) this.#outgoing.setControl(SOL_UDP, UDP_SEGMENT, frameBytes);
    this.#runs.destination[run] = destination;
    this.#runs.first[run] = first;
    this.#runs.size[run] = size;
    return copy;
  }

  /** The kernel refuses a run whose frames exceed the route's MTU, and on some devices all runs, but takes single frames. */
  readonly #recover = (run: number, errno: number): void => {
    const { drops } = this.#options.counters;
    const { start, length, next } = this.#copies;
    const destination = this.#runs.destination[run] as Destination;
    const size = this.#runs.size[run] as number;
    let copy = this.#runs.first[run] as number;
    if (size === 1 || ![ERRNO.EINVAL, ERRNO.EMSGSIZE, ERRNO.EIO].includes(errno)) {
      drops.sendFailed += size;
      return;
    }
    destination.unsegmentedFrom = Math.min(destination.unsegmentedFrom, length[copy] as number);
    for (let sent = 0; sent < size; sent++, copy = next[copy] as number) {
      const frame = this.#outgoing.data.subarray(start[copy], (start[copy] as number) + (length[copy] as number));
      if (this.#socket.send(frame, destination.socketAddress) < 0) drops.sendFailed++;
    }
  };

  #destinationAt(endpoint: Endpoint): Destination {
    let destination = this.#destinations.get(endpoint);
    if (!destination) {
      const { address, port } = parseEndpoint(endpoint);
      destination = {
        socketAddress: socketAddress(parseIp(address), port),
        unsegmentedFrom: MAX_RUN_BYTES,
        first: -1,
        last: -1,
      };
      this.#destinations.set(endpoint, destination);
    }
    return destination;
  }

  #senderOf(index: number): Endpoint {
    const { names } = this.#incoming;
    const port = names.readUInt16BE(this.#incoming.nameOffset(index) + 2);
    const address = addressAt(names, this.#incoming.nameOffset(index) + (this.#isIpv6 ? 8 : 4), this.#isIpv6 ? 16 : 4);
    const known = this.#senders.get(address);
    if (known?.port === port) return known.endpoint;
    if (this.#senders.size >= MAX_CACHED_ENDPOINTS) this.#senders.clear();
    const endpoint = endpointOf(formatIp(bytesOf(address)), port);
    this.#senders.set(address, { port, endpoint });
    return endpoint;
  }
}
