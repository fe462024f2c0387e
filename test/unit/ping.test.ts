import { describe, expect, test, vi } from 'vitest';
import { PingResponder } from '../../agent/control/ping/responder.ts';
import { LayerBits } from '../../agent/wire/frame.ts';
import { encodePing, pingProbe } from '../../agent/wire/ping.ts';
import { SEED } from '../support/seed.ts';
import { GROUP, nodeNames, settled } from '../support/virtual-network.ts';

/** Returns the id of the ping, and the round trips by node. */
function ping(network, from: string, order) {
  const done = vi.fn();
  network.act(from, (overlay) => overlay.ping(GROUP, { packetBytes: 1_000, replyEvery: 1, ...order }, done));
  network.run(5_000);
  return done.mock.lastCall[0];
}

const receivedAt = (network, name: string, id: number) =>
  network.agents.get(name).overlay.pingTally(GROUP, id).received;

describe('a ping', () => {
  test('passes zone gateways and their copies, and reaches each member once', () => {
    const [sender, ...members] = ['r1.z1.n1', 'r2.z1.n1', 'r2.z1.n2', 'r2.z1.n3'];
    const network = settled(nodeNames(2, 1, 6), [sender, ...members], { seed: SEED, reserved: 1 });
    network.stream(sender, 3_000);
    const forwarded = () => [...network.agents.values()].reduce((sum, { transit }) => sum + transit.forwarded, 0);
    network.run(500);
    const before = forwarded();
    const { id, roundTripsMs } = ping(network, sender, { count: 50 });
    expect(members.map((name) => receivedAt(network, name, id))).toEqual([50, 50, 50]);
    expect(members.map((name) => roundTripsMs.get(name).length)).toEqual([50, 50, 50]);
    expect(forwarded() - before).toBeGreaterThanOrEqual(50);
  });

  test('of a large tree is counted in full, and gets few replies but some from each member', () => {
    const [sender, ...members] = nodeNames(2, 2, 10);
    const network = settled([sender, ...members], undefined, { seed: SEED });
    const { id, roundTripsMs } = ping(network, sender, { count: 20, replyEvery: 4 });
    expect(members.map((name) => [receivedAt(network, name, id), roundTripsMs.get(name).length])).toEqual(
      members.map(() => [20, 5]),
    );
  });

  test('from another cluster is neither counted nor answered', () => {
    const origin = { id: 1, name: 'a', endpoint: 'a', location: [] };
    const probe = encodePing(pingProbe, { ping: 7, index: 0, replyEvery: 1, origin });
    const body = Buffer.concat([Buffer.of(0, 0, probe.length), probe]);
    const outcomes = [LayerBits.foreign, 0].map((flag) => {
      const sendBack = vi.fn();
      const responder = new PingResponder({ self: { id: 2, name: 'b' }, router: { sendBack } });
      responder.handleFrame({ bits: LayerBits.ping | flag }, body);
      return [responder.receivedOf(7), sendBack.mock.calls.length];
    });
    expect(outcomes).toEqual([
      [0, 0],
      [1, 1],
    ]);
  });
});
