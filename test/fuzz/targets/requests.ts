/** What a pod says on the client socket, into a real session on a real overlay. */
import assert from 'node:assert/strict';
import { Session } from '../../../agent/ports/client/session.ts';
import { checkedLength, isDatagram } from '../../../agent/wire/ip/ip.ts';
import { encodeAddress, FrameReader, Kind } from '../../../client/wire.ts';
import { clientHost } from '../../support/local-node.ts';
import { GROUP, nodeNames, VirtualNetwork } from '../../support/virtual-network.ts';
import { clientFrame, creditOf } from '../client-frames.ts';
import { FakeSocket } from '../fake-socket.ts';
import { chunksOf, times } from '../mutate.ts';

const names = nodeNames(1, 1, 2);

function hostOn(network, node: string, note) {
  const receive = (_veth, packet, start, length) => {
    assert.ok(checkedLength(packet, start, length) === length && isDatagram(packet, start, length));
    for (const output of host.groups.byId.get(GROUP).outputs) output.write(packet, start, length, 0, 0);
    note('published');
  };
  const get = (name) => network.agents.get(name)?.overlay.self;
  const answers = [];
  const host = clientHost({
    node,
    group: { id: GROUP, delivery: 'Ordered' },
    pod: { name: 'pod', address: '10.0.0.1' },
    overlay: network.agents.get(node).overlay,
    ingress: { receive, isHolding: () => false },
    // biome-ignore lint/suspicious/noThenProperty: a round cannot wait for a promise
    directory: { get, note() {}, find: (name) => ({ then: (take) => answers.push(() => take(get(name) ?? null)) }) },
    batch: (work) => network.act(node, work),
  });
  return { ...host, answers };
}

function script(random) {
  const [id, node] = [2 + 2 * random.below(2 ** 20), random.pick(names)];
  const data = Buffer.alloc(random.pick([0, 10, 10, 3_000, 64_000, 65_507]));
  const [request, message] = random.pick([
    [{ op: 'publish' }, Buffer.concat([Buffer.of(0x13, 0x88, 46), data])],
    [{ op: 'subscribe', order: 'layer', layers: 1 }, data],
    [{ op: 'bind', port: 'a' }, Buffer.concat([encodeAddress(`${node}:a`), data])],
    [{ op: 'listen', port: 'b' }, data],
    [{ op: 'connect', node, port: 'b' }, data],
    [{ op: 'locate', node }, data],
  ]);
  const use = () => {
    // The odd channel is a listener's first connection.
    const channel = random.pick([id, id, id, 1]);
    return random.pick([
      ...times(4, () => [Kind.message, channel, message]),
      [Kind.credit, channel, creditOf(random)],
      [Kind.note, channel, { type: random.pick(['end', 'close']) }],
    ]);
  };
  return [[Kind.note, id, { type: 'open', group: 'ticks', ...request }], ...times(random.below(5), use)];
}

function round(random, note) {
  const network = new VirtualNetwork(names, { seed: random.below(2 ** 32), sealed: false });
  const hosts = names.map((node) => hostOn(network, node, note));
  const sessions = new Map();
  const share = random.pick([0.03, 0.3]);
  for (let count = 0; count < 30; count++) {
    const host = random.pick(hosts);
    if (sessions.get(host)?.socket.destroyed !== false)
      sessions.set(host, new Session(host, new FakeSocket(), host.veth, 0x0a000001));
    const session = sessions.get(host);
    for (const frame of script(random)) {
      session.socket.receive(chunksOf(random, clientFrame(random, share, frame)));
      for (const answer of host.answers.splice(0)) answer();
      network.run(random.pick([0, 20]));
    }
    host.loop.batch(() => session.review());
    session.flush();
    new FrameReader().feed(Buffer.concat(session.socket.written.splice(0)), (kind, _channel, body) =>
      note(kind === Kind.note ? JSON.parse(String(body)).type : `kind ${kind}`),
    );
  }
  network.run(3_000);
  for (const [host, session] of sessions) host.loop.batch(() => session.close());
  network.run(1_000);
}

export const requests = { name: 'requests', quickRounds: 15, round };
