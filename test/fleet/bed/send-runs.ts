/** Sends the probe's numbered datagrams with UDP_SEGMENT. Arguments: group, port, runs, datagrams a run, size. */
import { Socket } from '../../../agent/linux/libc.ts';
import { datagram } from '../../../fleet/datagram.ts';

const [group, ...numbers] = process.argv.slice(2);
const [port, runs, perRun, size] = numbers.map(Number);
const socket = new Socket('UDP', 2, 2, 0);
socket.setOption(17, 103, size);
// SO_BROADCAST
socket.setOption(1, 6, 1);
const to = Buffer.alloc(16);
to.set([2, 0, port >> 8, port & 0xff, ...group.split('.').map(Number)]);
for (let run = 0; run < runs; run++) {
  const payload = Buffer.concat(Array.from({ length: perRun }, (_, index) => datagram(run * perRun + index, size)));
  if (socket.send(payload, to) !== payload.length) throw new Error('the kernel did not take the run');
}
