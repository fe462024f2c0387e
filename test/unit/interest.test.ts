import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { channelsIn, countWithin, fromPrefixes, hasChannel, toPrefixes } from '../../agent/forward/filter/channels.ts';
import {
  covers,
  EVERYTHING,
  filterIn,
  MAX_FILTER_MESSAGES,
  mergeFilters,
  messagesFor,
} from '../../agent/forward/filter/filter.ts';
import { mergeSources, passes } from '../../agent/forward/filter/sources.ts';
import { aggregate, filterFor } from '../support/feeds.ts';
import { forAll } from '../support/property.ts';
import { SEED } from '../support/seed.ts';
import { GROUP, nodeNames, settled } from '../support/virtual-network.ts';

const upTo = (length) => [...Array(length).keys()];

test('merged source filters pass what either does', () => {
  const filters = fc.record({ isExclude: fc.boolean(), sources: fc.array(fc.nat(5)).map((list) => new Set(list)) });
  forAll(filters, filters, (a, b) => {
    for (const source of upTo(7))
      expect(passes(mergeSources(a, b), source)).toBe(passes(a, source) || passes(b, source));
  });
});

test('any set of channels comes back from its prefixes, of which a hole takes one', () => {
  forAll(fc.array(fc.tuple(fc.nat(255), fc.nat(20)), { maxLength: 30 }), (starts) => {
    const runs = starts.map(([first, more]) => [first, Math.min(first + more + 1, 256)]);
    const channels = channelsIn(runs);
    const members = upTo(256).filter((channel) => runs.some(([first, end]) => first <= channel && channel < end));
    expect(upTo(256).filter((channel) => hasChannel(channels, channel))).toEqual(members);
    expect(countWithin(channels, 10, 200)).toBe(members.filter((channel) => channel >= 10 && channel < 200).length);
    expect(fromPrefixes(toPrefixes(channels, 8))).toEqual(channels);
  });
  expect(toPrefixes([0, 77, 78, 2 ** 32], 32)).toEqual([
    { first: 0, bits: 32, isWanted: true },
    expect.objectContaining({ first: 77, bits: 0, isWanted: false }),
  ]);
});

test("a LAN's joins keep their pairs of source and channel through merging and messages, up to what a gateway holds", () => {
  const filterOf = (numbers) => ({ ...EVERYTHING, joins: new Map(numbers.map((each) => [each, [each, each + 1]])) });
  const heard = (filter) => {
    const messages = messagesFor(1, 16, filter);
    expect(messages.length).toBeLessThanOrEqual(MAX_FILTER_MESSAGES);
    return filterIn(messages.toReversed()).joins;
  };
  expect(heard(mergeFilters(filterOf(upTo(300).slice(100)), filterOf(upTo(200))))).toEqual(filterOf(upTo(300)).joins);
  expect(heard(filterOf([]))).toEqual(new Map());
  expect(heard(filterOf(upTo(20_000))).size).toBe(8_193);
});

describe('on a tree', () => {
  const names = nodeNames(1, 2, 5);
  const [source, ...others] = names;
  const sendAll = (network, round) => {
    for (const channel of upTo(others.length))
      network.publish(source, GROUP, Buffer.from(`${round} on ${channel}`), 0, channel);
    network.run(100);
  };

  test('each channel crosses only the edges toward its receiver, also after loss, a crash and a restart', () => {
    const network = settled(names, [], { seed: SEED, address: '239.0.0.0/24', maxFanout: 2, reserved: 2 });
    network.underlay.loss = 0.2;
    for (const [channel, name] of others.entries()) network.receive(name, true, 0, filterFor([channel]));
    sendAll(network, 'first');
    network.run(3_000);
    const relay = others.find((name) => network.childrenOf(name).length > 0);
    network.crash(relay);
    network.start(relay);
    network.receive(relay, true, 0, filterFor([others.indexOf(relay)]));
    network.run(2_000);
    network.underlay.loss = 0;
    network.run(8_000);
    network.expectSoundTree(names, [0]);

    sendAll(network, 'last');
    const parents = network.parents();
    const upward = (name) => (name === null ? [] : [name, ...upward(parents.get(name))]);
    for (const [channel, receiver] of others.entries()) {
      const [down, up] = [upward(receiver), upward(source)];
      const way = new Set([down.find((name) => up.includes(name))]).union(
        new Set(down).symmetricDifference(new Set(up)),
      );
      expect(others.filter((name) => network.received(name).includes(`last on ${channel}`))).toEqual(
        others.filter((name) => way.has(name)),
      );
    }
  });

  test("a range's new sender is not ready before what its receivers want is in force", () => {
    const network = settled(names, [], { seed: SEED, address: '239.0.0.0/24' });
    const [receiver, ...senders] = names;
    network.receive(receiver, true, 0, filterFor([7]));
    network.run(3_000);
    const isWantedWhenReady = (sender) => {
      const { overlay } = network.agents.get(sender);
      for (let isReady = false; !isReady; isReady || network.run(1))
        network.act(sender, () => {
          isReady = overlay.prepareToSend(GROUP);
        });
      return covers(overlay.tables.trees.get(GROUP).demand, 1, 7);
    };
    expect(senders.filter((sender) => !isWantedWhenReady(sender))).toEqual([]);
  });

  test.each([1, 4])('nor are senders that begin at once, with a fan-out of %i', (maxFanout) => {
    const network = settled(names, [], { seed: SEED, address: '239.0.0.0/24', maxFanout });
    const [receiver, ...senders] = names;
    network.receive(receiver, true, 0, filterFor([7]));
    network.run(3_000);
    const [ready, early] = [new Set(), new Set()];
    for (let elapsedMs = 0; elapsedMs < 1_000; elapsedMs++, network.run(1)) {
      for (const sender of senders)
        network.act(sender, (overlay) => {
          if (!overlay.prepareToSend(GROUP)) return;
          (covers(overlay.tables.trees.get(GROUP).demand, 1, 7) ? ready : early).add(sender);
        });
    }
    expect([ready, early]).toEqual([new Set(senders), new Set()]);
  });

  test('a group that nobody filters costs no message, and one receiver of any source undoes every filter', () => {
    const network = settled(names, [source], { seed: SEED, maxFanout: 1 });
    const worthSending = () => network.agents.get(source).overlay.tables.trees.get(GROUP).demand;
    const only = (sender) => ({ sources: { isExclude: false, sources: new Set([sender]) }, channels: [0, 1] });
    for (const [index, name] of others.slice(0, 3).entries())
      network.receive(name, true, 0, only(index === 0 ? 'sixteen bytes...' : -index));
    network.run(2_000);
    expect(['sixteen bytes...', -1, -2, -3].map((sender) => covers(worthSending(), sender, 0))).toEqual([
      true,
      true,
      true,
      false,
    ]);
    network.receive(others[2]);
    network.run(20);
    expect(worthSending()).toBe(EVERYTHING);
    for (const name of others.slice(0, 2)) network.receive(name);
    network.run(5_000);
    const untouched = settled(names, [source, ...others.slice(0, 3)], { seed: SEED, maxFanout: 1 });
    const bytesIn = (each) => {
      each.frames = [];
      each.run(10_000);
      return each.frames.reduce((sum, { bytes }) => sum + bytes.length, 0);
    };
    untouched.run(6_000);
    expect(bytesIn(network) / bytesIn(untouched)).toBeLessThan(1.1);
  });

  test('a Reliable source goes on sending what a receiver wanted that is cut off for a moment', () => {
    const network = settled(names, [], { seed: SEED, address: '239.0.0.0/24', delivery: 'Reliable' });
    network.receive(others[0], true, 0, filterFor([3]));
    network.send(source, 'hello');
    network.run(1_000);
    const isSent = (channel) => covers(network.agents.get(source).overlay.tables.trees.get(GROUP).demand, 0, channel);
    network.cut(others[0], names);
    network.run(8_000);
    expect([isSent(3), isSent(4)]).toEqual([true, false]);
    network.run(18_000);
    expect(isSent(3)).toBe(false);
  });
});

test('2,000 channels of skewed rates take a tenth of the entries, leak under 5%, and lose nothing', () => {
  const run = aggregate(
    SEED,
    upTo(2_000).map((rank) => (rank < 40 ? 3_000 : 1)),
    0.5,
    50,
    20,
  );
  expect([run.exactEntries / run.entries > 10, run.leak > 0, run.leak < 0.05, run.lost], JSON.stringify(run)).toEqual([
    true,
    true,
    true,
    0,
  ]);
});
