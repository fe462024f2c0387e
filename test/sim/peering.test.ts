import { describe, expect, test } from 'vitest';
import { CONTROL_TRAFFIC } from '../../agent/forward/traffic.ts';
import { HEADER_BYTES, ORIGIN_OFFSET, TYPE_OFFSET } from '../../agent/wire/frame.ts';
import { PeerType } from '../../agent/wire/peering.ts';
import { filterFor } from '../support/feeds.ts';
import { SEED } from '../support/seed.ts';
import { linked, SHARED_ID, VirtualClusters } from '../support/virtual-clusters.ts';

const TWO = ['east', 'west'];
const THREE = [...TWO, 'north'];
const seed = SEED;
const dataIn = (network) => network.crossed.filter(({ bytes }) => bytes[TYPE_OFFSET] === PeerType.data);
const through = { 'east>west': { via: ['north'] }, 'west>east': { via: ['north'] } };
const transit = { 'north>east': { transit: true }, 'north>west': { transit: true } };

/** Returns what was sent, once it has had time to arrive. */
function burst(network, cluster, options = {}) {
  const sent = network.stream(cluster, 1_000, options);
  network.clock.run(1_000);
  return sent;
}

describe('gateways', () => {
  test('that all dial at once keep one session a pair, carry one copy on one of them, and show no plaintext', () => {
    const network = linked(TWO, { seed });
    expect(
      network.gatewaysOf('east').map((gateway) => network.peerCluster(gateway, 'west').sessions.confirmed.length),
    ).toEqual([2, 2]);
    expect([network.carriers('east', 'west').length, network.carriers('west', 'east').length]).toEqual([1, 1]);
    const sent = burst(network, 'east', { bytes: 1_344 });
    expect(network.received('west')).toEqual(sent);
    expect(dataIn(network)).toHaveLength(sent.length);
    expect(network.crossed.filter(({ bytes }) => bytes.includes('east') || bytes.length > 1_432)).toEqual([]);
  });

  test('pass on a bulletin of the greatest length despite loss, and each of its changes', () => {
    const network = linked(TWO, { seed, loss: 0.02 });
    for (const letter of 'ab') {
      network.tell('east', 'west', { bulletin: letter.repeat(62_000) });
      network.clock.run(30_000);
      const [carrier] = network.carriers('west', 'east');
      expect(String(network.peerCluster(carrier, 'east').heard.advertisement)).toBe(letter.repeat(62_000));
    }
  });

  test('ask for the channels of a range that are joined, and get no others', () => {
    const network = linked(TWO, { seed, address: '239.0.0.0/16' });
    network.receive('west', true, filterFor([7]));
    network.clock.run(2_000);
    burst(network, 'east', { channel: 40_000 });
    expect(dataIn(network)).toEqual([]);
    expect(burst(network, 'east', { channel: 7 })).toEqual(network.received('west'));
  });

  test("pass one importer's data on to another, and never back", () => {
    const network = linked(THREE, { seed });
    const sent = burst(network, 'west');
    expect([network.received('east'), network.received('north')]).toEqual([sent, sent]);
    expect(dataIn(network)).toHaveLength(2 * sent.length);
  });

  test.each([0, 1])('lose nothing of a Reliable group while they crash and return, and links fail (%i)', (run) => {
    const network = linked(THREE, {
      seed: seed + run,
      loss: 0.02,
      delayMs: 75,
      delivery: 'Reliable',
      settings: { ...through, ...transit },
    });
    const sent = network.stream('east', 2_000);
    for (let round = 0; round < 5; round++) {
      const [cluster, peer] = network.random.shuffled(TWO);
      const [victim] = network.random.next() < 0.7 ? network.carriers(cluster, peer) : [];
      if (victim) network.crash(victim);
      else network.cut('east', 'west');
      sent.push(...network.stream('east', 500 + 10 * network.random.below(400)));
      if (victim) network.start(victim);
      else network.cut('east', 'west', false);
      sent.push(...network.stream('east', 5_000));
    }
    network.clock.run(8_000);
    expect(network.gaps).toEqual([]);
    expect([network.received('west'), network.received('north')]).toEqual([sent, sent]);
    expect([network.carriers('east', 'west').length, network.carriers('west', 'east').length]).toEqual([1, 1]);
  });

  test('merge after a partition with all that a Reliable group sent on either side, once', () => {
    const network = linked(TWO, { seed, delivery: 'Reliable' });
    const sent = { east: burst(network, 'east'), west: burst(network, 'west') };
    network.cut('east', 'west');
    for (const side of TWO) sent[side].push(...network.stream(side, 3_000));
    network.cut('east', 'west', false);
    network.clock.run(15_000);
    expect({ east: network.received('west'), west: network.received('east') }).toEqual(sent);
  });

  test('of which two pairs cannot reach each other use one pair, and the other when that fails', () => {
    const network = new VirtualClusters(TWO, { seed });
    network.underlay.blocked = (from, to) => from[0] !== to[0] && from.at(-1) !== to.at(-1);
    for (const cluster of TWO) network.receive(cluster);
    network.clock.run(10_000);
    expect([burst(network, 'east').length, dataIn(network).length, network.received('west').length]).toEqual([
      100, 100, 100,
    ]);
    network.crash(network.carriers('west', 'east')[0]);
    network.clock.run(5_000);
    expect(burst(network, 'east')).toEqual(network.received('west').slice(100));
  });

  test('hand over without loss when the one that carries the data is stopped', () => {
    const network = linked(TWO, { seed, delivery: 'Reliable' });
    const sent = network.stream('east', 1_000);
    network.act(network.carriers('west', 'east')[0], (overlay) => overlay.leaveAll());
    sent.push(...network.stream('east', 2_000));
    network.clock.run(200);
    expect(network.received('west')).toEqual(sent);
  });
});

describe('a relay', () => {
  test.each([
    ['all three allow it', { ...through, ...transit }, true],
    ['the third allows one side only', { ...through, 'north>east': { transit: true } }, false],
    ['the importer does not', { ...transit, 'east>west': { via: ['north'] } }, false],
    ['the exporter does not', { ...transit, 'west>east': { via: ['north'] } }, false],
  ])('when %s', (_case, settings, passes) => {
    const network = linked(THREE, { seed, delayMs: 75, settings });
    network.stream('east', 2_000);
    network.cut('east', 'west');
    network.stream('east', 2_000);
    const sent = burst(network, 'east');
    expect(sent.filter((text) => network.received('west').includes(text))).toEqual(passes ? sent : []);
  });

  // Under the fixed seed, the gateways on standby have just probed each other when the link is cut.
  test.each([seed, 1027722224])(
    'takes over within 1.7 s, since standby gateways probe briskly too (seed %i)',
    (seed) => {
      const network = linked(THREE, { seed, delayMs: 75, settings: { ...through, ...transit } });
      network.stream('east', 2_000);
      network.cut('east', 'west');
      network.stream('east', 1_700);
      const sent = burst(network, 'east');
      expect(network.received('west').slice(-sent.length)).toEqual(sent);
    },
  );
});

describe('a peer', () => {
  const restrict = (network, rights) =>
    network.tell('east', 'west', { shares: rights ? [{ ...network.peers.east.west.shares[0], ...rights }] : [] });

  test.each([
    ['is not exported', undefined],
    ['it may only read', { receives: false }],
  ])('that sends unasked to a group that %s is refused', (_case, rights) => {
    const network = linked(TWO, { seed });
    const session = network.peerCluster(network.carriers('west', 'east')[0], 'east').active;
    const transmit = session.transmit.bind(session);
    const held = [];
    session.transmit = (header, head, rest, traffic) =>
      header.type === PeerType.data
        ? held.push([header, Buffer.from(head), Buffer.from(rest), traffic])
        : transmit(header, head, rest, traffic);
    const sent = burst(network, 'west');
    const release = (data) => {
      network.act(network.carriers('west', 'east')[0], () => data.map((args) => transmit(...args)));
      network.clock.run(500);
    };
    release(held.slice(0, 10));
    restrict(network, rights);
    release([...held.slice(10), [{ ...held[10][0], group: network.groupIn('east') }, ...held[10].slice(1)]]);
    expect(network.received('east')).toEqual(sent.slice(0, 10));
    expect(network.drops('east', 'notEntitled')).toBe(91);
  });

  test.each([
    ['is not exported', undefined],
    ['it may only write', { sends: false }],
  ])('that asks for a group that %s gets nothing, and no repair', (_case, rights) => {
    const network = linked(TWO, { seed, delivery: 'Reliable' });
    const session = network.peerCluster(network.carriers('west', 'east')[0], 'east').active;
    const naks = [];
    const send = session.send.bind(session);
    session.send = (to, message) => {
      if (message.type === 'nak') naks.push(message);
      send(to, message);
    };
    burst(network, 'east');
    network.cut('east', 'west');
    network.stream('east', 100);
    network.cut('east', 'west', false);
    burst(network, 'east');
    expect(naks[0]).toMatchObject({ group: SHARED_ID });
    restrict(network, rights);
    network.crossed = [];
    network.act(network.carriers('west', 'east')[0], () => naks.map((nak) => send(session, nak)));
    network.stream('east', 5_000);
    expect(dataIn(network)).toEqual([]);
  });

  test("that may write can neither speak as the owner's source nor crowd it out, and its oversized wish is passed over", () => {
    const network = linked(THREE, { seed });
    const [gateway] = network.carriers('west', 'east');
    const session = network.peerCluster(gateway, 'east').active;
    let place: Buffer;
    network.observer.onTransmit = (from, _to, frame, { isData }) => {
      if (from === 'east.pods' && isData) place = Buffer.from(frame.subarray(ORIGIN_OFFSET, HEADER_BYTES));
    };
    const sent = burst(network, 'east');
    const write = (head) =>
      session.transmit({ type: PeerType.data, group: SHARED_ID, layer: 0 }, head, Buffer.alloc(0), CONTROL_TRAFFIC);
    network.act(gateway, () => {
      write(place.fill(0x7f, 10));
      for (let stream = 0; stream < 9_000; stream++) write(Buffer.alloc(16, Buffer.of(stream >> 8, stream)));
    });
    const filter = {
      type: 'filter',
      group: SHARED_ID,
      digest: 5,
      count: 2,
      isExclude: false,
      prefixes: [],
      joins: undefined,
    };
    for (const index of [0, 1])
      network.act(gateway, () => session.send(session, { ...filter, index, sources: [String(index).repeat(40_000)] }));
    network.clock.run(1_000);
    sent.push(...burst(network, 'east'));
    expect([network.received('north'), network.received('west')]).toEqual([sent, sent]);
    expect(['notEntitled', 'overLimit'].map((reason) => network.drops('east', reason))).toEqual([1, 9_000 - 1_024]);
  });

  test('with another key gets no session, and the link returns with the right one', () => {
    const network = linked(TWO, { seed });
    const { secret } = network.peers.west.east;
    network.tell('west', 'east', { secret: Buffer.alloc(32, 7).toString('base64') });
    network.clock.run(3_000);
    expect(network.peerCluster('east.g1', 'west').sessions).toMatchObject({
      confirmed: [],
      refusedAtMs: expect.toSatisfy((ms) => ms > 8_000),
    });
    network.tell('west', 'east', { secret });
    network.clock.run(2_000);
    expect(burst(network, 'east')).toEqual(network.received('west'));
  });
});

describe('a stranger', () => {
  test('who replays all that has crossed has nothing delivered again, and disturbs no link', () => {
    const network = linked(TWO, { seed });
    const sent = burst(network, 'east');
    const recorded = [...network.crossed];
    network.clock.run(100);
    for (const { to, bytes } of recorded) for (let copy = 0; copy < 5; copy++) network.arrive('stranger', to, bytes);
    sent.push(...burst(network, 'east'));
    expect(network.received('west')).toEqual(sent);
    expect(dataIn(network).filter(({ to }) => to === 'stranger')).toEqual([]);
  });

  test('who sends damaged datagrams gets no answer, and each is counted', () => {
    const network = linked(TWO, { seed });
    const sent = burst(network, 'east');
    const dropped = () =>
      network
        .gatewaysOf('west')
        .flatMap((node) => Object.values(network.agents.get(node).drops))
        .reduce((a, b) => a + b, 0);
    const [before, inbound] = [dropped(), network.crossed.filter(({ to }) => to.startsWith('west'))];
    for (const { to, bytes } of inbound) {
      const damaged = Buffer.from(bytes);
      damaged[network.random.below(bytes.length)] ^= 1 + network.random.below(255);
      for (const datagram of [damaged, bytes.subarray(0, network.random.below(bytes.length))])
        network.arrive('stranger', to, datagram);
    }
    expect(dropped() - before).toBe(2 * inbound.length);
    sent.push(...burst(network, 'east'));
    expect([network.received('west'), network.crossed.filter(({ to }) => to === 'stranger')]).toEqual([sent, []]);
  });
});
