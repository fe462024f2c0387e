import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { Outbox } from '../../client/outbox.ts';
import { encodeFrame, FrameReader, Kind } from '../../client/wire.ts';
import { randomFrom } from '../../sim/random.ts';
import { SEED } from '../support/seed.ts';
import { until } from '../support/until.ts';

async function socketPair() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const writer = connect(server.address().port, '127.0.0.1');
  const [[reader]] = await Promise.all([once(server, 'connection'), once(writer, 'connect')]);
  server.close();
  onTestFinished(() => void [writer.destroy(), reader.destroy()]);
  return { writer, reader, outbox: new Outbox(writer), sent: [] };
}

test('outboxes that share their blocks give each slow reader its own frames, whole and in order', async () => {
  const random = randomFrom(SEED);
  const pairs = [await socketPair(), await socketPair()];
  for (let number = 0; pairs.some(({ writer }) => writer.writableLength < 2 ** 20); number++) {
    const { outbox, sent } = random.pick(pairs);
    const body = Buffer.alloc(2 + random.below(random.pick([10, 1_500, 100_000])), number);
    sent.push(`${number} ${body.length} ${body[0]} ${body.at(-1)}`);
    if (number % 5 === 0) outbox.add(encodeFrame(Kind.message, number, body));
    else outbox.addMessage(number, body.subarray(0, 1), body, 1);
    if (random.below(8) === 0) outbox.flush();
  }
  for (const { outbox, reader, sent } of pairs) {
    const [got, frames] = [[], new FrameReader()];
    outbox.flush();
    reader.on('data', (chunk) =>
      frames.feed(chunk, (_, number, body) => got.push(`${number} ${body.length} ${body[0]} ${body.at(-1)}`)),
    );
    await until(() => expect(got.length).toBe(sent.length));
    expect(got).toEqual(sent);
  }
});

test('frames are the same wherever the stream is cut', () => {
  const bodies = ['first', '', 'x', 'the last'];
  const stream = Buffer.concat(bodies.map((body) => encodeFrame(Kind.message, 2, Buffer.from(body))));
  for (let size = 1; size <= stream.length; size++) {
    const [got, frames] = [[], new FrameReader()];
    for (let at = 0; at < stream.length; at += size)
      frames.feed(stream.subarray(at, at + size), (_kind, _channel, body) => got.push(String(body)));
    expect(got).toEqual(bodies);
  }
});
