/**
 * Stands in for netem, which not every kernel has. Reads the frames that enter a port of a switch, where a rule drops them, and
 * hands them to the switch later. Arguments: the two interface indexes, the senders' range, the UDP or TCP port, milliseconds.
 */

import { Socket } from '../../../agent/linux/libc.ts';
import { sum } from '../../../agent/wire/ip/ipv4.ts';
import { parseCidr } from '../../../crds/ip.ts';

const [AF_PACKET, SOCK_RAW, EVERY_PROTOCOL] = [17, 3, 0x0300];
const [ETHER_TYPE, PROTOCOL, SOURCE, PORTS] = [12, 23, 26, 34];
/** By protocol. */
const CHECKSUM = { 6: PORTS + 16, 17: PORTS + 6 };
const [port, bridge, senders, service, delayMs] = process.argv.slice(2);
const { first, size } = parseCidr(senders);

function socketOn(index: string, protocol: number) {
  const socket = new Socket('packet', AF_PACKET, SOCK_RAW, protocol);
  const name = Buffer.alloc(20);
  name.writeUInt16LE(AF_PACKET, 0);
  name.writeUInt16LE(protocol, 2);
  name.writeUInt32LE(Number(index), 4);
  socket.bind(name);
  socket.growBuffers(2 ** 22);
  return socket;
}

const [input, output] = [socketOn(port, EVERY_PROTOCOL), socketOn(bridge, 0)];
const buffer = Buffer.alloc(65_536);
input.onReadable(() => {
  const frame = Buffer.from(buffer.subarray(0, Math.max(input.receive(buffer), 0)));
  const field = frame.length >= 42 && frame.readUInt16BE(ETHER_TYPE) === 0x0800 && CHECKSUM[frame[PROTOCOL]];
  if (!field || ![frame.readUInt16BE(PORTS), frame.readUInt16BE(PORTS + 2)].includes(Number(service))) return;
  if (frame.readUInt32BE(SOURCE) < first || frame.readUInt32BE(SOURCE) >= first + size) return;
  // A veth leaves the checksum unfinished.
  frame.writeUInt16BE(0, field);
  frame.writeUInt16BE(
    0xffff - sum(frame, SOURCE, frame.length, frame[PROTOCOL] + frame.length - PORTS) || 0xffff,
    field,
  );
  setTimeout(() => output.send(frame), Number(delayMs));
});
process.stdout.write('ready\n');
