import { describe, expect, test } from 'vitest';
import { formatIpv4, parseCidr, parseIpv4 } from '../../crds/ip.ts';
import { ADVERTISEMENT_BYTES } from '../../operator/plan/peering/advertisement.ts';
import { buddyOf, has, overlaps } from '../../operator/plan/peering/blocks.ts';
import { EMPTY_PEERING_STATE } from '../../operator/plan/peering/state.ts';
import { assessPeers } from '../../operator/plan/status/peers.ts';
import { randomFrom } from '../../sim/random.ts';
import {
  group,
  imported,
  layeringPolicy,
  overlayFleet,
  peerSecret,
  podObject,
  selecting,
} from '../support/manifests.ts';
import { KEY, Operator } from '../support/operators.ts';
import { SEED } from '../support/seed.ts';

const ID = 'feeds/ticks';
const ticks = (entry = {}, spec = {}) =>
  group(ID, { address: '239.1.1.1', export: [{ cluster: 'west', ...entry }], ...spec });

function pair({ ofWest = {}, ofEast = {}, peering = {} } = {}) {
  const east = new Operator('east', [{ name: 'west', ...ofWest }], peering);
  const west = new Operator('west', [{ name: 'east', ...ofEast }], peering);
  let nowMs = 0;
  const run = (seconds = 1) => {
    for (let step = 0; step < seconds; step++) {
      nowMs += 1_000;
      for (const [own, other] of [
        [east, west],
        [west, east],
      ]) {
        own.hear(other);
        own.step(nowMs);
      }
    }
  };
  return { east, west, run };
}

describe('an export', () => {
  test("gives the importer the group's settings under a key of its own, and only gateways the peer's key", () => {
    const { east, west, run } = pair({ ofEast: { endpoints: ['gw.example', '[2001:db8::1]:9000'] } });
    const spec = {
      delivery: 'Reliable',
      replay: { seconds: 5 },
      ports: [5000],
      layeringPolicy: 'video',
      receivers: selecting({ role: 'reader' }),
    };
    east.apply(
      layeringPolicy('feeds/video', { layers: [{ name: 'base', maxRate: '2M' }] }),
      ticks({}, spec),
      group('feeds/private'),
    );
    west.apply(
      imported(ID, 'east'),
      podObject('feeds/reader', 'worker', '10.244.0.2', { role: 'reader' }),
      podObject('feeds/other', 'worker', '10.244.0.3'),
    );
    run();
    const [[own], [far], { pods, peering }] = [
      east.assignment().groups,
      west.assignment('worker').groups,
      west.assignment('worker'),
    ];
    expect(far).toMatchObject({
      namespace: 'east:feeds',
      address: '239.1.1.1',
      delivery: 'Reliable',
      replaySeconds: 5,
      ports: [5000],
      layers: own.layers,
      shared: {},
    });
    expect([far.secret === own.secret, far.id === own.id, peering]).toEqual([false, false, undefined]);
    expect(pods).toMatchObject([
      { name: 'other', sends: [], receives: [] },
      { name: 'reader', sends: [], receives: ['ticks'] },
    ]);
    const [{ id }] = east.toward('west').shares;
    expect(east.toward('west').shares).toEqual([{ group: own.id, id, sends: true, receives: false, isImport: false }]);
    expect(west.toward('east')).toMatchObject({
      endpoints: ['gw.example:7475', '2001:db8::1:9000'],
      shares: [{ group: far.id, id, sends: false, receives: true, isImport: true }],
    });
    for (const hidden of ['private', own.secret]) expect(east.toward('west').bulletin).not.toContain(hidden);
    expect(east.apply(ticks({ access: 'ReadWrite' }, spec)).map(({ node }) => node)).toEqual(['gateway']);
  });

  test.each([
    ['to another namespace', {}, { namespaces: ['other'] }, 'exports no MulticastGroup feeds/ticks', 'NoMatchingPods'],
    ["that the exporter's fleet forbids", { ofWest: { namespaces: ['other'] } }, {}, 'exports no', 'ExportNotAllowed'],
    ["that the importer's fleet forbids", { ofEast: { namespaces: [] } }, {}, 'has no peer east', 'NoMatchingPods'],
  ])('%s is refused', (_case, fleets, entry, message, exporters) => {
    const { east, west, run } = pair(fleets);
    east.apply(ticks(entry));
    west.apply(imported(ID, 'east'));
    run();
    expect(west.group(ID)).toMatchObject({ reason: 'ImportRefused', message: expect.stringContaining(message) });
    expect([east.group(ID).reason, west.toward('east').shares]).toEqual([exporters, []]);
  });

  test('takes no address from a group of the importing namespace', () => {
    const { east, west, run } = pair();
    east.apply(ticks());
    west.apply(imported(ID, 'east'), group('feeds/own', { address: '239.1.1.1' }));
    run();
    expect([west.group(ID).reason, west.toward('east').shares]).toEqual(['AddressTaken', []]);
  });

  test.each(['239.9.0.0/17', '239.9.0.5', '239.8.0.1'])(
    "that moves to %s draws no traffic from the importer's other groups",
    (address) => {
      const { east, west, run } = pair();
      east.apply(ticks({ access: 'ReadWrite' }));
      west.apply(imported(ID, 'east'), group('feeds/private', { address: '239.9.0.0/16' }));
      west.apply(
        group('bank/orders', { address: '239.8.0.1', sources: { namespaceSelector: {} } }),
        group('feeds/us', { import: { namespace: 'bank', name: 'orders' } }),
      );
      run();
      expect(west.group(ID).address).toBe('239.1.1.1');
      east.apply(ticks({ access: 'ReadWrite' }, { address }));
      run();
      expect([west.group(ID).reason, west.group('feeds/us').address]).toEqual(['AddressTaken', '239.8.0.1']);
    },
  );

  test("is narrower than the namespace's catch-all group, and so goes on beside it", () => {
    const { east, west, run } = pair();
    east.apply(ticks());
    west.apply(imported(ID, 'east'), group('feeds/all', { address: '224.0.0.0/4' }));
    run();
    expect([west.group(ID).address, west.group('feeds/all').address]).toEqual(['239.1.1.1', '224.0.0.0/4']);
  });

  test("that grows over another peer's gives way to it", () => {
    const west = new Operator('west', [{ name: 'east' }, { name: 'north' }]);
    const announce = (name, address) => {
      const other = new Operator(name, [{ name: 'west' }]);
      other.apply(group(`feeds/${name}`, { ...ticks().spec, address }));
      west.hear(other);
      west.apply(imported(`feeds/${name}`, name));
      west.step(1);
    };
    announce('east', '239.1.0.1');
    announce('north', '239.2.0.1');
    announce('east', '239.0.0.0/8');
    expect([west.group('feeds/east').reason, west.group('feeds/north').address]).toEqual(['AddressTaken', '239.2.0.1']);
  });

  test('outlasts an outage and an unreadable advertisement, and ends with the peer', () => {
    const { east, west, run } = pair();
    west.apply(imported(ID, 'east'));
    expect(west.group(ID).message).toContain('nothing has been heard');
    east.apply(ticks());
    run();
    west.heard.clear();
    west.step(5_000);
    expect(west.group(ID)).toMatchObject({ address: '239.1.1.1', state: 'ready', reason: 'PeerDown' });
    for (const text of [
      '{"version":2}',
      'null',
      '{',
      JSON.stringify({ version: 1, offers: ['x'.repeat(70_000)], holdings: [] }),
    ]) {
      west.heard.set('east', text);
      west.step(6_000);
      expect(assessPeers(west.situation)).toMatchObject([
        { state: 'Up', imports: 1, message: expect.stringContaining('cannot be read') },
      ]);
    }
    west.apply(overlayFleet('default', { peering: { name: 'west' } }));
    west.step(7_000);
    expect([
      west.group(ID).reason,
      west.assignment().peering,
      west.planner.plan.catalog.peeringState.stored.heard,
    ]).toEqual(['ImportRefused', undefined, {}]);
  });

  test("that is unsound costs the peer's others nothing, and fields of a later release are passed over", () => {
    const { east, west } = pair();
    east.apply(ticks());
    const bulletin = JSON.parse(east.toward('west').bulletin);
    const [offer] = bulletin.offers;
    const unsound = [
      { address: '10.0.0.1' },
      { address: '224.0.0.22' },
      { address: '224.0.0.0/4' },
      { tree: { maxFanout: 0 } },
      { layers: [{ name: 'a', maxRate: '0' }] },
    ];
    const offers = [
      ...unsound.map((flaw, index) => ({ ...offer, name: `bad-${index}`, ...flaw })),
      { ...offer, later: true },
    ];
    west.heard.set('east', JSON.stringify({ ...bulletin, offers, later: true }));
    west.apply(...offers.map(({ name }) => imported(`feeds/${name}`, 'east')));
    west.step(1);
    expect(west.assignment().groups.map(({ name }) => name)).toEqual(['ticks']);
  });

  test('that finds the advertisement full says so', () => {
    const { east } = pair();
    east.apply(
      ...Array.from({ length: 300 }, (_, index) =>
        group(`feeds/g${1_000 + index}`, { ...ticks().spec, address: `239.1.${index >> 8}.${index & 255}` }),
      ),
    );
    expect([east.group('feeds/g1150').reason, east.group('feeds/g1299').reason]).toEqual(['PeerDown', 'ExportLimit']);
    expect(east.toward('west').bulletin.length).toBeLessThan(ADVERTISEMENT_BYTES.offers + 200);
  });

  test('waits for the Secret, which the status names', () => {
    const { east } = pair({ ofWest: { secret: 'chosen' } });
    expect(east.assignment().peering.peers).toEqual([]);
    expect(assessPeers(east.situation)).toMatchObject([
      { state: 'Down', message: expect.stringContaining('no usable Secret chosen') },
    ]);
    east.apply({
      ...peerSecret('', ''),
      metadata: { name: 'chosen' },
      stringData: {},
      data: { version: btoa('1'), key: btoa(`${KEY}\n`) },
    });
    expect(east.toward('west').secret).toBe(KEY);
  });
});

describe('the shared range', () => {
  const pooled = (name, cluster) => group(`feeds/${name}`, { export: [{ cluster }] });

  test('gives an address only after the wait, and none to an export that is refused', () => {
    const { east, run } = pair();
    east.apply(pooled('ticks', 'west'), pooled('stray', 'nowhere'), group('feeds/local', { address: '239.193.77.1' }));
    run(10);
    expect(east.group(ID)).toMatchObject({ address: undefined, reason: 'AwaitingClaim' });
    run(1);
    expect(east.claims).toEqual([{ prefix: `${east.group(ID).address}/28`, atMs: 1_000, isHeld: true }]);
    expect(east.group('feeds/stray')).toMatchObject({ address: undefined, reason: 'ExportNotAllowed' });
  });

  test('doubles a pool in place at three quarters, and is claimed again around its addresses when the peering state is lost', () => {
    const { east, run } = pair();
    const groups = Array.from({ length: 13 }, (_, index) => pooled(`g${index}`, 'west'));
    east.apply(...groups.slice(1));
    run(12);
    expect(east.claims).toMatchObject([{ prefix: expect.stringMatching(/28$/) }]);
    east.apply(groups[0]);
    run(12);
    const [low, high] = east.claims.map(({ prefix }) => parseCidr(prefix));
    expect([buddyOf(low), Math.min(...east.claims.map(({ atMs }) => atMs))]).toEqual([high, 1_000]);
    const addresses = () => groups.map(({ metadata }) => east.group(`feeds/${metadata.name}`).address);
    const before = addresses();
    east.planner.setPeeringState(EMPTY_PEERING_STATE);
    east.planner.replan();
    run(12);
    expect(addresses()).toEqual(before);
    expect(
      before.filter((address) => !east.claims.some(({ prefix }) => has(parseCidr(prefix), parseIpv4(address)))),
    ).toEqual([]);
  });

  test("grows past addresses that a peer has lost but still uses, and keeps clear of a peer's range", () => {
    const { east, west, run } = pair({ peering: { sharedRange: '239.193.0.0/24' } });
    west.apply(group('feeds/range', { address: '239.193.0.0/25', export: [{ cluster: 'east' }] }));
    run();
    east.apply(pooled('ticks', 'west'));
    run(12);
    const first = parseIpv4(east.group(ID).address);
    expect(first % 256).toBeGreaterThanOrEqual(128);
    for (let index = 1; index < 16; index++)
      west.apply(group(`feeds/g${index}`, { address: formatIpv4(first + index), export: [{ cluster: 'east' }] }));
    run();
    east.apply(pooled('next', 'west'));
    run(25);
    expect([west.group('feeds/g1').reason, east.group('feeds/next').state]).toEqual(['AddressMustMove', 'ready']);
  });

  test.each([0, 1, 2, 3, 4, 5])(
    'ends without overlap after random demand, partitions and skewed clocks (%i)',
    (run) => {
      const random = randomFrom(SEED + run);
      // The two ends of the line hear of each other only through the middle.
      const neighbours = { a: ['b'], b: ['a', 'c'], c: ['b'] };
      const peering = { sharedRange: '239.193.0.0/24', claimSeconds: 3 };
      const operators = Object.fromEntries(
        Object.entries(neighbours).map(([name, others]) => {
          const operator = new Operator(
            name,
            others.map((other) => ({ name: other })),
            peering,
          );
          return [name, Object.assign(operator, { skewMs: random.below(20_000), groups: new Map() })];
        }),
      );
      const all = Object.values(operators);
      let cut = [];
      for (let second = 0; second < 90; second++) {
        if (second % 10 === 0) cut = second < 60 ? ['a', 'c'].filter(() => random.next() < 0.7) : [];
        for (const own of random.shuffled(all)) {
          const changes = second < 60 ? random.below(3) : 0;
          for (const name of Array.from({ length: changes }, () => `g${random.below(40)}`)) {
            if (own.groups.delete(name)) own.remove(pooled(name));
            else if (own.groups.set(name, undefined)) own.apply(pooled(name, neighbours[own.name][0]));
          }
          for (const other of neighbours[own.name])
            if (!cut.includes(own.name) && !cut.includes(other) && random.next() < 0.8) own.hear(operators[other]);
          own.step(1_000 * second + own.skewMs);
          for (const [name, address] of own.groups) {
            const now = own.planner.plan.catalog.groups.get(`feeds/${name}`).address;
            if (address) expect(now).toBe(address);
            own.groups.set(name, now);
          }
        }
      }
      const blocks = all.flatMap(({ claims }) => claims.map(({ prefix }) => parseCidr(prefix)));
      expect(blocks.filter((block) => blocks.some((other) => other !== block && overlaps(block, other)))).toEqual([]);
      for (const own of all) {
        for (const [name, address] of own.groups) {
          const isOwn = address && own.claims.some(({ prefix }) => has(parseCidr(prefix), parseIpv4(address)));
          expect(own.group(`feeds/${name}`).reason).toBe(
            isOwn ? 'NoMatchingPods' : address ? 'AddressMustMove' : 'PoolExhausted',
          );
        }
        for (const name of own.groups.keys()) own.remove(pooled(name));
        own.step(200_000);
        expect(own.claims).toEqual([]);
      }
    },
  );
});
