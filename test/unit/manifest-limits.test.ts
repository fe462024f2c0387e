import { spawnSync } from 'node:child_process';
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { stringify } from 'yaml';
import { GROVECAST } from '../../fleet/fleet.ts';
import { ManifestFolder } from '../../operator/manifests/folder.ts';
import { parseManifest } from '../../operator/manifests/parse.ts';
import { group } from '../support/manifests.ts';
import { scratchFolder } from '../support/scratch.ts';

const MIB = 2 ** 20;
const ticks = (name = 'ticks') => stringify(group(`feeds/${name}`));
/** An object of no concern, whose fourth line is free. */
const holding = (data) => `apiVersion: v1\nkind: ConfigMap\ndata:\n ${data}\n`;
const parse = (text) => parseManifest('f.yaml', Buffer.from(text));
const times = (count, make, separator = ',') =>
  Array.from({ length: count }, (_, index) => make(index)).join(separator);
const nested = (depth, inner = '1') => `${'['.repeat(depth)}${inner}${']'.repeat(depth)}`;
const padded = (bytes) => `${ticks()}#`.padEnd(bytes, 'x');
const doubling = (link) => holding(`[&a0 {k: v}, ${times(60, (level) => `&a${level + 1} ${link(`*a${level}`)}`)}]`);

describe('a manifest', () => {
  test.each([
    ['bytes', 16 * MIB, padded, /^f.yaml: is longer than 16 MiB/],
    ['levels of brackets', 64, (depth) => holding(nested(depth - 1)), /^f.yaml:4: is nested more than 64 deep/],
    ['levels of dashes', 64, (depth) => holding(`${'- '.repeat(depth - 1)}1`), /^f.yaml:4: is nested more than 64/],
    [
      'levels through an alias',
      64,
      (depth) => holding(`[&a ${nested(30)}, ${nested(depth - 32, '*a')}]`),
      /^f.yaml:4: is nested more than 64/,
    ],
    ['anchors and aliases', 2_000, (all) => holding(`[&a 1, ${times(all - 1, () => '*a')}]`), /2,000 anchors/],
    [
      'aliases of a thousand values',
      1_000,
      (aliases) => holding(`[&a [${times(999, () => 1)}], ${times(aliases, () => '*a')}]`),
      /^f.yaml:4: has aliases that stand for more than 1,000,000 values/,
    ],
  ])('may have so many %s: %i', (_what, most, make, refusal) => {
    expect(parse(make(most)).problems).toEqual([]);
    expect(parse(make(most + 1)).problems).toEqual([expect.stringMatching(refusal)]);
  });

  test('may have a million tokens in each document', () => {
    const list = (items) => holding(`[${'1,'.repeat(items)}]`);
    expect(parse(`${list(333_000)}---\n${list(1_000)}`)).toMatchObject({ problems: [], others: 2 });
    expect(parse(list(334_000)).problems).toEqual([expect.stringMatching(/^f.yaml:4: .* 1,000,000 tokens; split/)]);
  });

  test.each([
    ['aliases that double', doubling((alias) => `[${alias}, ${alias}]`), 'stand for more'],
    ['merges that double', doubling((alias) => `{<<: [${alias}, ${alias}]}`), 'stand for more'],
    ['a long text under many aliases', holding(`[&a ${'x'.repeat(MIB)}, ${times(99, () => '*a')}]`), 'stand for more'],
    ['an alias in its own anchor', holding('&a [*a]'), 'inside its own anchor'],
    ['an alias without an anchor', holding('*a'), 'Unresolved alias'],
    ['a million bad escapes', holding(`"${'\\q'.repeat(1e6)}"`), 'Invalid escape'],
  ])('with %s loses that document and no other', (_what, text, reason) => {
    const { entries, problems } = parse(`${ticks('before')}---\n${text}---\n${ticks('after')}`);
    expect([entries.size, problems]).toEqual([2, [expect.stringContaining(reason)]]);
  });

  test.each(['[', '{a: ', '- ', '? '])('with a million times "%s" keeps what stands before', (piece) => {
    const { entries, problems } = parse(`${ticks()}---\n${piece.repeat(1e6)}`);
    expect([entries.size, problems.at(-1)]).toEqual([1, expect.stringMatching(/^f.yaml:\d+: .* is not read$/)]);
  });

  test('that is not YAML at all is given up early', () => {
    expect(parse(']'.repeat(1e6)).problems).toEqual(['f.yaml:1: is not YAML, so the rest of the file is not read']);
  });

  test('has a repeated key found among 50,000', () => {
    const { problems } = parse(holding(times(50_001, (key) => `k${key % 50_000}: 1`, '\n ')));
    expect(problems).toEqual(['f.yaml:50004: not valid YAML: Map keys must be unique']);
  });

  test('has its problems told in bounded number and length', () => {
    const { problems } = parse(`${ticks('X'.repeat(100_000))}---\n[${times(5_000, () => 1)}]`);
    expect(problems).toHaveLength(101);
    expect(problems.at(-1)).toMatch(/^f.yaml: and 49\d\d more$/);
    expect(problems.join().length).toBeLessThan(10_000);
  });
});

describe('a file that is too much', () => {
  function spoil(folder) {
    writeFileSync(join(folder, 'deep.yaml'), nested(100_000));
    truncateSync(join(folder, 'huge.yaml'), 3 * 2 ** 30);
  }

  function populate() {
    const folder = scratchFolder();
    for (const name of ['deep', 'good', 'huge']) writeFileSync(join(folder, `${name}.yaml`), ticks(name));
    return folder;
  }

  test('leaves its earlier objects in force', () => {
    const path = populate();
    const folder = new ManifestFolder(path);
    folder.poll(0);
    spoil(path);
    for (const nowMs of [100, 200, 60_000]) folder.poll(nowMs);
    expect(folder.entries.size).toBe(3);
    expect(folder.problems).toEqual([
      expect.stringContaining('deep.yaml:1: is nested'),
      expect.stringContaining('huge.yaml: is longer'),
    ]);
  });

  test('is named by validate, which checks the others, and stops reading what has no end', () => {
    const cwd = populate();
    spoil(cwd);
    const line = 'head -c 1G /dev/zero | "$0" validate -f . /dev/zero -';
    const { status, stdout, stderr } = spawnSync('sh', ['-c', line, GROVECAST], { cwd, encoding: 'utf8' });
    expect([status, stdout]).toEqual([1, 'MulticastGroup feeds/good is valid\n']);
    expect(stderr.trimEnd().split('\n')).toEqual([
      expect.stringMatching(/^deep.yaml:1: is nested/),
      ...['huge.yaml', '/dev/zero', 'stdin'].map(
        (name) => `${name}: is longer than 16 MiB; split it into several files`,
      ),
      'grovecast: found 4 problems',
    ]);
  });
});
