import { describe, expect, test } from 'vitest';
import { CONNECTION } from '../../agent/util/constants.ts';
import { SEED } from '../support/seed.ts';
import { GROUP, nodeNames, settled } from '../support/virtual-network.ts';

const names = nodeNames(1, 1, 3);
const [A, B] = names;

function start(options = {}) {
  const network = settled(names, [], { seed: SEED, sealed: false, ...options });
  const at = (name, action) => network.act(name, (overlay) => action(overlay.unicast(GROUP)));
  const addressOf = (name, port) => ({ node: network.agents.get(name).overlay.self, port });
  /** One end of a connection, which takes what comes unless it `isStalled`. */
  const endOn = (connection) => {
    const end = { connection, chunks: [], bytes: 0, news: [], isStalled: false };
    connection.listener = {
      onOpen: () => end.news.push('open'),
      onData(data) {
        end.chunks.push(Buffer.from(data));
        end.bytes += data.length;
        if (!end.isStalled) connection.consume(data.length);
      },
      onEnd: () => end.news.push('end'),
      onConfirmed() {},
      onClose: (cause) => end.news.push(cause ?? 'closed'),
    };
    return end;
  };
  const connect = (to, port = 'files') => {
    const ends = {};
    at(to, (unicast) =>
      unicast.bind('files', {
        onConnection: (_from, connection) => Boolean(Object.assign(ends, { server: endOn(connection) })),
      }),
    );
    at(A, (unicast) => Object.assign(ends, { client: endOn(unicast.connect('1', addressOf(to, port))) }));
    network.run(2_000);
    return ends;
  };
  const randomBytes = (length) =>
    Buffer.from(Uint32Array.from({ length: length / 4 }, () => network.random.below(2 ** 32)).buffer);
  return { network, at, addressOf, connect, randomBytes };
}

test('a datagram of any size reaches the port that it names, once, and can be answered', () => {
  const { network, at, addressOf } = start({ sealed: true });
  const heard = [];
  at(B, (unicast) =>
    unicast.bind('echo', { onDatagram: (from, payload) => unicast.sendDatagram('echo', from, payload) }),
  );
  at(A, (unicast) => {
    expect([
      unicast.bind('me', { onDatagram: (from, { length }) => heard.push([from.node.name, from.port, length]) }),
      unicast.bind('me', {}),
    ]).toEqual([true, false]);
    for (const size of [0, 64_000]) unicast.sendDatagram('me', addressOf(B, 'echo'), Buffer.alloc(size));
    unicast.sendDatagram('me', addressOf(B, 'nobody'), Buffer.alloc(1));
  });
  network.run(100);
  expect([heard, network.agents.get(B).drops]).toEqual([
    [
      [B, 'echo', 0],
      [B, 'echo', 64_000],
    ],
    { portNotBound: 1 },
  ]);
});

describe('a connection', () => {
  test.each([B, A])('to %s carries bytes both ways intact, through loss, reordering and a change of path', (to) => {
    const { network, at, connect, randomBytes } = start();
    Object.assign(network.underlay, { loss: 0.05, jitterMs: 1 });
    const { client, server } = connect(to);
    const [up, down] = [randomBytes(6_000_000), randomBytes(500_000)];
    at(A, () => [client.connection.write(up), client.connection.end()]);
    at(to, () => [server.connection.write(down), server.connection.end()]);
    network.run(100);
    network.cut(A, B);
    network.run(20_000);
    expect([Buffer.concat(server.chunks).equals(up), Buffer.concat(client.chunks).equals(down)]).toEqual([true, true]);
    expect([client.news, server.news]).toEqual([
      ['open', 'end', 'closed'],
      ['end', 'closed'],
    ]);
  });

  test('sends a reader that has stalled no more than a buffer, and goes on when it reads', () => {
    const { network, at, connect } = start();
    const { client, server } = connect(B);
    server.isStalled = true;
    at(A, () => client.connection.write(Buffer.alloc(5_000_000)));
    network.run(60_000);
    expect(server.bytes).toBe(CONNECTION.bufferBytes);
    server.isStalled = false;
    at(B, () => server.connection.consume(server.bytes));
    network.run(1_000);
    expect(server.bytes).toBe(5_000_000);
  });

  test('is refused, reset or timed out, and says which', () => {
    const { network, at, connect } = start();
    expect(connect(B, 'nobody').client.news).toEqual(['refused']);
    const reset = start();
    const { client, server } = reset.connect(B);
    reset.at(B, () => server.connection.abandon());
    reset.network.run(100);
    expect(client.news).toEqual(['open', 'reset']);
    const orphan = connect(names[2]).client;
    network.crash(names[2]);
    at(A, () => orphan.connection.write(Buffer.alloc(10)));
    network.run(31_000);
    expect(orphan.news).toEqual(['open', 'timedOut']);
  });

  test("keeps to its group's routing policy", () => {
    const side = (name) => ({ matchLabels: { name } });
    const { network, at, connect } = start({ policy: { deniedLinks: [{ between: side(A), and: side(B) }] } });
    const { client, server } = connect(B);
    at(A, () => client.connection.write(Buffer.alloc(100_000)));
    network.run(2_000);
    expect([server.bytes, network.copies.filter((ends) => ends.includes(A) && ends.includes(B))]).toEqual([
      100_000,
      [],
    ]);
  });
});
