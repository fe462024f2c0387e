/** Sends as fast as it can, and prints how many packets that were. Arguments: `data`, `runs` or `igmp`, an address, milliseconds. */

import { SendBatch } from '../../../agent/linux/batches.ts';
import { Socket } from '../../../agent/linux/libc.ts';
import { sum } from '../../../agent/wire/ip/ipv4.ts';

const [kind, address, durationMs] = process.argv.slice(2);
const octets = (text) => text.split('.').map(Number);
const RECORDS = 128;

/** Joins or leaves some of the first 16,384 addresses from `address` on. */
function report(index: number, joins: boolean) {
  const message = Buffer.alloc(8 + 8 * RECORDS);
  message.set([0x22, 0, 0, 0, 0, 0, 0, RECORDS]);
  for (let record = 0; record < RECORDS; record++) {
    const channel = index * RECORDS + record;
    message.set([joins ? 4 : 3, 0, 0, 0, ...octets(address).slice(0, 2), channel >> 8, channel & 255], 8 + 8 * record);
  }
  message.writeUInt16BE(0xffff - sum(message, 0, message.length), 2);
  return message;
}

const socket = kind === 'igmp' ? new Socket('IGMP', 2, 3, 2) : new Socket('UDP', 2, 2, 0);
const perMessage = kind === 'runs' ? 50 : 1;
if (kind === 'runs') socket.setOption(17, 103, 1_200);
const messages =
  kind === 'igmp'
    ? Array.from({ length: 256 }, (_, index) => report(index % 128, index < 128))
    : Array(64).fill(Buffer.alloc(kind === 'runs' ? 60_000 : 200));
const to = Buffer.alloc(16);
to.set([2, 0, 0x17, 0x70, ...octets(kind === 'igmp' ? '224.0.0.22' : address)]);

const batch = new SendBatch(256, Buffer.alloc(4 * 2 ** 20));
const { length } = messages[0];
for (const [index, message] of messages.entries()) message.copy(batch.data, index * length);
let sent = 0;
for (const endMs = performance.now() + Math.min(Number(durationMs), 30_000); performance.now() < endMs; ) {
  for (const index of messages.keys()) {
    batch.begin(to);
    batch.append(index * length, length);
  }
  sent += messages.length * perMessage;
  batch.send(socket, () => (sent -= perMessage));
}
console.log(sent);
