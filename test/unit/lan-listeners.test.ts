import { describe, expect, test } from 'vitest';
import { Counters } from '../../agent/forward/counters.ts';
import { LanElection } from '../../agent/ports/lan/election.ts';
import { CopyMerger } from '../../agent/ports/lan/merger.ts';
import { flagsFromLan } from '../../agent/wire/ip/lan-flags.ts';
import { udpPacket } from '../support/local-node.ts';

const BEAT = udpPacket('192.168.7.9', '239.1.1.1');

describe('the merger of two gateways', () => {
  function start() {
    const loop = { nowMs: 0 };
    const merger = new CopyMerger({ loop, counters: new Counters() });
    /** How many are delivered of one copy from each of these listeners. */
    const offer = (listeners, packet = BEAT, lan = 0) =>
      listeners.filter((listener) => merger.isFirstCopy(packet, 0, packet.length, flagsFromLan(lan, listener))).length;
    return { loop, offer };
  }

  test.each([
    [[0, 1, 0, 1, 1, 0], 3],
    [[0, 0, 0, 1, 1, 1], 3],
    [[1, 1, 1, 1], 4],
    [[0, 1, 1, 1, 0], 3],
  ])('delivers the very same packet from the listeners %j %i times', (listeners, count) => {
    expect(start().offer(listeners)).toBe(count);
  });

  test('tells packets apart by LAN, source, ports, identification and payload', () => {
    const { offer } = start();
    const altered = (at) => Buffer.from(BEAT).fill(7, at, at + 1);
    expect(offer([0])).toBe(1);
    for (const at of [5, 15, 19, 21, 23, 37]) expect(offer([1], altered(at)), `byte ${at}`).toBe(1);
    expect(offer([1], BEAT, 1)).toBe(1);
    // One gateway's kernel may have finished the checksum.
    expect(offer([1], altered(27))).toBe(0);
  });

  test('waits 2 s for a copy, and forgets what one gateway has missed of a stream that repeats itself', () => {
    const { loop, offer } = start();
    loop.nowMs = 1_999;
    expect(offer(Array(100).fill(0))).toBe(100);
    loop.nowMs += 1_999;
    expect(offer([1])).toBe(0);
    for (let beat = 0; beat < 40; beat++) {
      loop.nowMs += 100;
      expect(offer([0, 1])).toBe(1);
    }
    expect(offer(Array(100).fill(1))).toBe(100);
  });
});

test('of three gateways two listen under different marks, and one keeps its mark when the other goes', () => {
  const all = [1, 2, 3].map((id) => new LanElection(id, 'lan'));
  for (const election of all) election.setSecrets([Buffer.alloc(32)]);
  let nowMs = 0;
  function run(elections) {
    for (const untilMs = nowMs + 2_000; nowMs < untilMs; nowMs += 50)
      for (const election of elections) {
        const hello = election.review(true, nowMs);
        if (hello) for (const other of elections) other.handleHello(hello, 0, nowMs);
      }
    return elections.map(({ isActive, isSecond, listener }) =>
      isActive ? `active ${listener}` : isSecond ? `second ${listener}` : 'idle',
    );
  }
  expect(run(all)).toEqual(['active 0', 'second 1', 'idle']);
  expect(run(all.slice(1))).toEqual(['active 1', 'second 0']);
  all[0].withdraw();
  expect(run(all)).toEqual(['second 0', 'active 1', 'idle']);
});
