/**
 * Records the overlay's datagrams that come to its network namespace, and prints them in base64 when its input ends. With `play ADDRESS`,
 * sends those of its input there, and prints how many datagrams came back.
 */
import { createSocket } from 'node:dgram';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { Socket } from '../../../agent/linux/libc.ts';

const [AF_INET, SOCK_RAW, UDP, OVERLAY_PORT, HEADERS] = [2, 3, 17, 7471, 28];
const [mode, address] = process.argv.slice(2);

if (mode === 'play') {
  let answers = 0;
  const socket = createSocket('udp4').on('message', () => answers++);
  for (const line of JSON.parse(await text(process.stdin))) {
    socket.send(Buffer.from(line, 'base64'), OVERLAY_PORT, address);
    await sleep(1);
  }
  await sleep(500);
  process.stdout.write(String(answers), () => process.exit());
} else {
  const [socket, buffer, tape] = [new Socket('raw', AF_INET, SOCK_RAW, UDP), Buffer.alloc(65_536), []];
  socket.onReadable(() => {
    const length = socket.receive(buffer);
    if (length > HEADERS && buffer.readUInt16BE(22) === OVERLAY_PORT)
      tape.push(buffer.toString('base64', HEADERS, length));
  });
  process.stderr.write('recording\n');
  await text(process.stdin);
  process.stdout.write(JSON.stringify(tape), () => process.exit());
}
