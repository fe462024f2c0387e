import { describe, expect, test } from 'vitest';
import { PaintTable } from '../../agent/control/tree/paint-table.ts';
import { MAX_PAINTERS_PER_NOTIFY, SOFT_STATE_MS } from '../../agent/util/constants.ts';
import { nodeId } from '../../agent/wire/contact.ts';
import { SEED } from '../support/seed.ts';
import { nodeNames, settled } from '../support/virtual-network.ts';

const contact = (name) => ({ name, id: nodeId(name), endpoint: name, location: [] });

/** A gateway with the rendezvous behind it. `paint` returns what it sends, as `addressee: colour painters…`. */
function gateway() {
  const sent = [];
  const describeMessage = ({ type, color, painters }) =>
    type === 'paint' ? ['paint'] : [color, ...painters].map(({ name }) => name);
  const context = {
    nowMs: 0,
    control: { send: (to, message) => sent.push(`${to.endpoint}: ${describeMessage(message).join(' ')}`) },
  };
  const table = new PaintTable(context);
  const path = [1, 0].map((depth) => ({ depth, id: depth, endpoint: depth ? 'gateway' : 'rendezvous' }));
  const paint = (name, ...ignored) => {
    table.handlePaint({
      type: 'paint',
      group: 1,
      round: 0,
      painter: contact(name),
      membershipId: 1,
      ignore: ignored.map(nodeId),
      path,
    });
    return sent.splice(0);
  };
  const concede = (name, successor) =>
    table.handleConcede(contact(name), { group: 1, depth: 1, successor: successor && contact(successor) });
  return { context, table, paint, concede };
}

describe('a router', () => {
  test('rule 11: passes on its first painter only, and tells the colour and the others of each other', () => {
    const { paint } = gateway();
    expect(paint('a')).toEqual(['rendezvous: paint', 'a: a']);
    expect(paint('b')).toEqual(['b: a']);
    expect(paint('c')).toEqual(['c: a b']);
    expect(paint('c')).toEqual(['c: a b']);
    expect(paint('a')).toEqual(['rendezvous: paint', 'a: a b c']);
    expect(paint('a')).toEqual(['rendezvous: paint', 'a: a']);
  });

  test('sends a batch that is full at once, and keeps no more', () => {
    const { paint, table } = gateway();
    paint('a');
    const names = Array.from({ length: 3 * MAX_PAINTERS_PER_NOTIFY }, (_, index) => `n${index}`);
    const batches = names.flatMap((name) => paint(name)).filter((line) => line.startsWith('a:'));
    expect(batches.map((line) => line.slice('a: a '.length)).join(' ')).toBe(names.join(' '));
    expect([batches.length, table.size]).toEqual([3, 1 + MAX_PAINTERS_PER_NOTIFY]);
  });

  test('rules 12 and 13: changes colour when the one conceded to paints, and heeds only a colour', () => {
    const { paint, concede } = gateway();
    paint('a');
    concede('c', 'c');
    concede('a', 'b');
    expect(paint('c')).toEqual(['c: a']);
    expect(paint('b')).toEqual(['rendezvous: paint', 'b: b']);
    expect(paint('a')).toEqual(['a: b']);
  });

  test('rule 14: shows each painter the first colour that it does not ignore', () => {
    const { paint, concede } = gateway();
    paint('a');
    expect(paint('b', 'a')).toEqual(['rendezvous: paint', 'b: b']);
    expect([...paint('c', 'a'), ...paint('d')]).toEqual(['c: b', 'd: a']);
    concede('a');
    expect(paint('d')).toEqual(['d: b c']);
  });

  test('forgets a colour that is not refreshed', () => {
    const { paint, context, table } = gateway();
    paint('a');
    context.nowMs = SOFT_STATE_MS;
    table.expire();
    expect(table.size).toBe(0);
    expect(paint('b')).toEqual(['rendezvous: paint', 'b: b']);
  });
});

test("the loop of Radoslavov's figure 5.5 is broken by exactly one of the nodes that closed it", () => {
  const names = nodeNames(1, 1, 8);
  const [R, A, B, C, E, F, G, H] = names;
  const network = settled(names, names, { seed: SEED, maxFanout: 8 });
  for (const [child, parent] of [
    [F, A],
    [G, A],
    [H, C],
    [E, G],
    [B, H],
  ]) {
    network.switchParent(child, parent);
    network.run(1_000);
  }
  network.events = [];
  for (const [child, parent] of [
    [F, E],
    [H, F],
    [G, B],
  ])
    network.switchParent(child, parent);
  network.run(2.5);
  const loop = [E, F, H, B, G];
  expect(loop.map((node) => network.parents().get(node))).toEqual([G, E, F, H, B]);

  network.events = [];
  network.run(3_000);
  const breakers = network.events.filter(({ type }) => type === 'parentChanged').map(({ node }) => node);
  expect(breakers).toHaveLength(1);
  expect([F, G, H]).toContain(breakers[0]);
  network.expectSoundTree(names);
  network.expectDelivered(network.stream(R, 50), names.slice(1));
});
