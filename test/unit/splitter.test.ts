import { randomFillSync } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MtuSearch } from '../../agent/control/paths/mtu-search.ts';
import { Splitter } from '../../agent/forward/splitter.ts';
import { SodiumCipher } from '../../agent/host/cipher.ts';
import { MAX_FRAME_BYTES, PATH_MTU } from '../../agent/util/constants.ts';
import { Keyring } from '../../agent/wire/encryption.ts';
import { FrameType } from '../../agent/wire/frame.ts';
import { ReplayFloors } from '../../agent/wire/replay-floors.ts';
import { forAll } from '../support/property.ts';

const between = (min, max) => fc.integer({ min, max });

function end(id: number) {
  const [sent, drops] = [[], []];
  const link = { send: (frame, start, length) => sent.push(Buffer.from(frame.subarray(start, start + length))) };
  const host = { link, cipher: new SodiumCipher(), fillRandom: randomFillSync, countDrop: (why) => drops.push(why) };
  const keyring = new Keyring([{ epoch: 0, secret: Buffer.alloc(32) }]);
  const splitter = new Splitter({ self: { id }, host, replayFloors: new ReplayFloors(), nowMs: 0 }, keyring);
  const split = (frame, limit, to = 2) => {
    splitter.split({ id: to, endpoint: 'there' }, { frame, start: 0, length: frame.length }, limit);
    return sent.splice(0);
  };
  const join = (pieces) => pieces.flatMap((piece) => splitter.decrypt(piece, 0, piece.length, 'there')?.whole ?? []);
  return { split, join, drops };
}

const frameOf = (length, type = FrameType.data) => randomFillSync(Buffer.alloc(length)).fill(type, 1, 2);

test('any frame crosses any hop in pieces that fit, in whatever order they come', () => {
  const [near, far] = [end(1), end(2)];
  forAll(between(PATH_MTU.baseBytes + 1, MAX_FRAME_BYTES), between(PATH_MTU.baseBytes - 20, 9_000), (length, limit) => {
    const frame = frameOf(length);
    const pieces = near.split(frame, limit);
    expect(Math.max(...pieces.map((piece) => piece.length))).toBeLessThanOrEqual(limit);
    expect(far.join(pieces.toReversed()).map((whole) => whole.equals(frame))).toEqual([true]);
  });
});

test('pieces are refused that are replayed, are for another node, or hold pieces', () => {
  const [near, far] = [end(1), end(2)];
  const pieces = near.split(frameOf(1_000), 600);
  expect(far.join([...pieces, ...pieces])).toHaveLength(1);
  expect(far.drops.splice(0)).toEqual(['duplicate', 'duplicate']);
  expect(far.join(near.split(frameOf(1_000), 600, 3))).toEqual([]);
  expect(far.join(near.split(frameOf(1_000, FrameType.mtu), 600))).toEqual([]);
  expect(far.drops).toEqual(Array(3).fill('malformedFrame'));
});

test('a search ends at the MTU from any former size, or at the base size if the path is narrower', () => {
  const size = between(PATH_MTU.baseBytes, 9_000);
  forAll(size, size, between(100, 10_000), (one, other, mtu) => {
    const [former, ceiling] = [Math.min(one, other), Math.max(one, other)];
    const search = new MtuSearch(former, ceiling);
    for (let rounds = 0; !search.isComplete; rounds++) {
      expect(rounds).toBeLessThan(16);
      const { sizes } = search;
      search.handleArrival(sizes.find((bytes) => bytes <= mtu) ?? 0);
      search.conclude(sizes);
    }
    expect(search.bytes).toBe(Math.min(Math.max(mtu, PATH_MTU.baseBytes), ceiling));
  });
});
