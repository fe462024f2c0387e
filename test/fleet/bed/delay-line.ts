/**
 * Stands in for netem, which not every kernel has. Reads the overlay's frames that enter a port of the switch, where a rule
 * drops them, and hands them to the switch later. Arguments: the two interface indexes, the sender's address, milliseconds.
 */
import { Socket } from '../../../agent/linux/libc.ts';
import { parseIpv4 } from '../../../crds/ip.ts';

const [AF_PACKET, SOCK_RAW, EVERY_PROTOCOL] = [17, 3, 0x0300];
const [SOURCE, PROTOCOL, PORT, CHECKSUM] = [26, 23, 36, 40];
const [port, bridge, address, delayMs] = process.argv.slice(2);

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
  if (frame.length < 42 || frame[PROTOCOL] !== 17 || frame.readUInt16BE(PORT) !== 7471) return;
  if (frame.readUInt32BE(SOURCE) !== parseIpv4(address) >>> 0) return;
  // A veth leaves the checksum unfinished, and zero says that there is none.
  frame.writeUInt16BE(0, CHECKSUM);
  setTimeout(() => output.send(frame), Number(delayMs));
});
process.stdout.write('ready\n');
