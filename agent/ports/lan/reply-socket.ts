import { ReceiveBatch } from '../../linux/batches.ts';
import { SOCK_DGRAM, SOL_SOCKET, Socket, SystemError } from '../../linux/libc.ts';
import { addressInName, familyOf, socketAddress } from '../../linux/socket-address.ts';
import { type Address, bytesOf } from '../../wire/ip/address.ts';
import type { UdpEndpoint } from '../../wire/ip/ip.ts';
import type { LanReply } from '../../wire/lan-replies.ts';

const [SO_REUSEADDR, SO_BINDTODEVICE] = [2, 25];
const [IPPROTO_IP, IP_RECVTTL, IP_FREEBIND] = [0, 12, 15];
const [IPPROTO_IPV6, IPV6_RECVHOPLIMIT] = [41, 51];
/** A search is answered by all devices at once. */
const BUFFER_BYTES = 2 ** 20;

let sharedBatch: ReceiveBatch | undefined;

/** Undefined if a program of the node has the port, or the kernel refuses for another reason. */
function bindTo(device: string, { address, port }: UdpEndpoint): Socket | undefined {
  let socket: Socket | undefined;
  try {
    socket = new Socket('reply', familyOf(bytesOf(address)), SOCK_DGRAM, 0);
    socket.setOption(SOL_SOCKET, SO_BINDTODEVICE, Buffer.from(device));
    // The address may be about to be added, or still tentative.
    socket.setOption(IPPROTO_IP, IP_FREEBIND, 1);
    socket.bind(socketAddress(bytesOf(address), port));
    return socket;
  } catch (error) {
    socket?.close();
    if (error instanceof SystemError) return undefined;
    throw error;
  }
}

/**
 * Holds one UDP port of the gateway's address on a LAN, and takes only what comes in by that interface. The kernel joins fragments, checks
 * sums and applies the node's firewall.
 */
export class ReplySocket {
  readonly local: UdpEndpoint;
  readonly #socket: Socket;

  /** The kernel chooses the port if it is 0. */
  static open(device: string, local: UdpEndpoint, onReadable: () => void): ReplySocket | undefined {
    const socket = bindTo(device, local);
    return socket && new ReplySocket(socket, local.address, onReadable);
  }

  private constructor(socket: Socket, address: Address, onReadable: () => void) {
    this.#socket = socket;
    this.local = { address, port: socket.localName().readUInt16BE(2) };
    // Set after the bind, this lets a later program of the node bind too, whereas an earlier one has kept this socket out.
    socket.setOption(SOL_SOCKET, SO_REUSEADDR, 1);
    if (typeof address === 'number') socket.setOption(IPPROTO_IP, IP_RECVTTL, 1);
    else socket.setOption(IPPROTO_IPV6, IPV6_RECVHOPLIMIT, 1);
    socket.growBuffers(BUFFER_BYTES);
    socket.onReadable(onReadable);
  }

  /** Whether a program of the node has bound the port since. A socket on another device conflicts with that, and not with this one. */
  isContested(): boolean {
    const probe = bindTo('lo', this.local);
    probe?.close();
    return !probe;
  }

  /** Reads one batch. The payloads are valid until any of these sockets is read again. */
  receive(): Omit<LanReply, 'to'>[] {
    sharedBatch ??= new ReceiveBatch(16, 2 ** 16);
    const batch = sharedBatch;
    return Array.from({ length: batch.receive(this.#socket) }, (_, index) => {
      const name = batch.names.subarray(batch.nameOffset(index));
      return {
        from: { address: addressInName(name), port: name.readUInt16BE(2) },
        ttl: batch.controlValue(index),
        payload: batch.data.subarray(batch.start(index), batch.start(index) + batch.length(index)),
      };
    });
  }

  takeOverflows(): number {
    return this.#socket.takeOverflows();
  }

  close(): void {
    this.#socket.close();
  }
}
