import { MAX_MESSAGE_BYTES, PUBLISH_HEADER_BYTES, WINDOW_BYTES } from '../../../client/wire.ts';
import { MAX_PACKET_BYTES } from '../../util/constants.ts';
import {
  CHECKSUM_UNFINISHED,
  Field,
  IP_HEADER_BYTES,
  Protocol,
  setDatagramLength,
  UDP_HEADER_BYTES,
  UdpField,
} from '../../wire/ip/ipv4.ts';
import { FROM_LIBRARY } from '../veth/veth.ts';
import { type Channel, Refusal, type Role } from './channel.ts';

const HEADERS_BYTES = IP_HEADER_BYTES + UDP_HEADER_BYTES;
const packet = Buffer.alloc(MAX_PACKET_BYTES);
let lastId = 0;

/**
 * Turns the library's messages into the datagrams that a socket in its pod would have sent. They enter at the pod's veth, and so
 * share its rights, its rate limit and its order.
 */
export class Publication implements Role {
  readonly #channel: Channel;

  constructor(channel: Channel) {
    const { host } = channel.line;
    this.#channel = channel;
    host.slot.overlay?.prepareToSend(channel.group.id);
    channel.announceOpen();
  }

  handleMessage(body: Buffer): void {
    const { line, group, heldBytes } = this.#channel;
    const bytes = body.length - PUBLISH_HEADER_BYTES;
    if (bytes < 0 || bytes > MAX_MESSAGE_BYTES)
      throw new Refusal('Invalid', `a message may have up to ${MAX_MESSAGE_BYTES} bytes`);
    lastId = (lastId + 1) & 0xffff;
    packet[0] = 0x45;
    packet[Field.tos] = body.readUInt8(2) << 2;
    packet.writeUInt16BE(lastId, Field.id);
    packet[Field.ttl] = 1;
    packet[Field.protocol] = Protocol.udp;
    packet.writeInt32BE(line.address, Field.source);
    packet.writeInt32BE(group.span.first as number, Field.destination);
    packet.writeUInt16BE(line.port, IP_HEADER_BYTES);
    packet.writeUInt16BE(body.readUInt16BE(), IP_HEADER_BYTES + UdpField.destinationPort);
    body.copy(packet, HEADERS_BYTES, PUBLISH_HEADER_BYTES);
    setDatagramLength(packet, 0, HEADERS_BYTES + bytes);
    line.host.ingress.receive(line.veth, packet, 0, HEADERS_BYTES + bytes, CHECKSUM_UNFINISHED | FROM_LIBRARY);
    if (heldBytes > WINDOW_BYTES / 8) this.review();
  }

  /** Nothing is credited while packets wait for the tree, so the library is held up before any is dropped. */
  review(): void {
    const { line, group } = this.#channel;
    if (!line.host.ingress.isHolding(line.veth, group.span.first)) this.#channel.credit();
  }

  /** Messages may be on their way to an agent that stops, and the library does not send them again. */
  handleStop(): void {
    const { line, group } = this.#channel;
    line.host.sourceGaps.add(group, undefined);
  }
}
