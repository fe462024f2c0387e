import { describe, expect, test } from 'vitest';
import { checkedLength } from '../../agent/wire/ip/ipv4.ts';
import { play } from '../fuzz/harness.ts';
import { mutateBytes } from '../fuzz/mutate.ts';
import { confined } from '../fuzz/surroundings.ts';
import { TARGETS } from '../fuzz/targets.ts';
import { SEED } from '../support/seed.ts';

test.each(TARGETS)('mutated inputs do no harm: $name', (target) => {
  const reached = new Map();
  for (let round = 0; round < target.quickRounds; round++) play(target, SEED + round, reached);
  expect(reached.size).toBeGreaterThan(1);
});

describe('the harness finds a parser that', () => {
  const valid = Buffer.of(3, 1, 2, 3);
  function fuzz(parse, hangMs = undefined) {
    const target = { name: 'broken', round: (random) => confined(mutateBytes(random, valid), parse) };
    for (let round = 0; round < 500; round++) play(target, SEED + round, undefined, hangMs);
  }
  const fieldOf = (buffer, start) => buffer.toString('hex', start + 1, start + 1 + buffer[start]);

  test.each([
    ['trusts a length', (buffer, start, length) => length > 0 && fieldOf(buffer, start), /depends on bytes outside/],
    ['reads before its start', (buffer, start) => buffer[start - 1], /depends on bytes outside/],
    ['writes behind its end', (buffer, start, length) => void buffer.fill(1, start + length), /were written/],
    ['throws', (buffer, start, length) => buffer.subarray(start, start + length).readUInt32BE(), /bounds|range/],
  ])('%s, and says how to replay that', (_name, parse, finding) => {
    expect(() => parse(Buffer.from(valid), 0, valid.length)).not.toThrow();
    expect(() => fuzz(parse)).toThrow(finding);
    expect(() => fuzz(parse)).toThrow(/SEED=\d+ TARGET=broken/);
  });

  test('never returns', () => {
    const skip = (buffer, start, length) => {
      for (let at = start; at < start + length; ) at += buffer[at];
    };
    expect(() => fuzz(skip, 2_000)).toThrow(/timed out/);
  });

  test('is the real one, but is told of a byte too many', () => {
    const header = Buffer.from('4500001400000000011100000000000000000000', 'hex');
    header.writeUInt16BE(0xffff - 0x4625, 10);
    const lengthWith = (surplus) => (buffer, start, length) => checkedLength(buffer, start, length + surplus);
    expect([confined(header, lengthWith(0)), confined(header.subarray(0, 19), lengthWith(0))]).toEqual([20, 0]);
    expect(() => confined(header.subarray(0, 19), lengthWith(1))).toThrow(/depends on bytes outside/);
  });
});
