/** What a LAN gateway and a pod's node tell each other. Whatever is read as a reply must make a packet that a pod's kernel takes. */
import assert from 'node:assert/strict';
import { parseAddress } from '../../../agent/wire/ip/address.ts';
import { checkedLength, udpDatagram, udpPayloadOf } from '../../../agent/wire/ip/ip.ts';
import { decodeAnnouncement, decodeReply, encodeAnnouncement, encodeReply } from '../../../agent/wire/lan-replies.ts';
import { mutateBytes } from '../mutate.ts';
import { confined } from '../surroundings.ts';

function packetIn(buffer: Buffer, start: number, length: number) {
  const reply = decodeReply(buffer.subarray(start, start + length));
  if (!reply) return undefined;
  const packet = udpDatagram(reply.from, reply.to, reply.payload, reply.ttl);
  assert.equal(checkedLength(packet, 0, packet.length), packet.length);
  assert.deepEqual(udpPayloadOf(packet, 0, packet.length), reply.payload);
  return packet;
}

const podIn = (buffer: Buffer, start: number, length: number) =>
  decodeAnnouncement(buffer.subarray(start, start + length));

function round(random, note) {
  const [host, pod] = (random.below(2) ? ['192.168.7.9', '10.244.0.2'] : ['fe80::9', 'fd00::2']).map(parseAddress);
  const reply = {
    from: { address: host, port: random.below(2 ** 16) },
    to: { address: pod, port: random.below(2 ** 16) },
    ttl: random.below(256),
    payload: Buffer.alloc(random.below(40), random.below(256)),
  };
  assert.deepEqual(decodeReply(encodeReply(reply)), reply);
  assert.equal(decodeAnnouncement(encodeAnnouncement(pod)), pod);
  confined(mutateBytes(random, encodeAnnouncement(pod)), podIn);
  note(confined(mutateBytes(random, encodeReply(reply)), packetIn) ? 'read' : 'refused');
}

export const lanReplies = { name: 'lan-replies', quickRounds: 300, round };
