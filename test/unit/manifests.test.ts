import { renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { stringify } from 'yaml';
import { ManifestFolder, POLL_MS, SHRINK_MS } from '../../operator/manifests/folder.ts';
import { parseManifest } from '../../operator/manifests/parse.ts';
import { INVALID_RESOURCES } from '../support/invalid-resources.ts';
import { group, nodeObject, podObject, selecting } from '../support/manifests.ts';
import { forAll, someBytes } from '../support/property.ts';
import { scratchFolder } from '../support/scratch.ts';

const OBJECTS = [
  nodeObject('n1', '10.0.0.1', 'a'),
  podObject('feeds/p', 'n1', '10.1.0.12'),
  group('feeds/ticks', { address: '239.1.1.10', sources: selecting({ role: 'feed' }) }),
];
const asYaml = (objects) => objects.map((object) => stringify(object)).join('---\n');
const CLEAN = asYaml(OBJECTS);
const parse = (content) => parseManifest('f.yaml', Buffer.from(content));
const list = { apiVersion: 'v1', kind: 'List', items: OBJECTS };

describe('a manifest', () => {
  test('gives the objects with their defaults', () => {
    expect([...parse(CLEAN).entries.values()].map(({ object }) => object)).toMatchObject([
      { name: 'n1', address: '10.0.0.1' },
      { node: 'n1', addresses: ['10.1.0.12'] },
      { spec: { address: '239.1.1.10', tree: { maxFanout: 4 } } },
    ]);
  });

  test.each(
    Object.entries({
      'a List': stringify(list),
      'JSON with tabs': JSON.stringify(list, null, '\t'),
      'a JSON array': JSON.stringify(OBJECTS),
      'JSON objects one after another': OBJECTS.map((object) => JSON.stringify(object, null, 2)).join('\n'),
      'a byte-order mark': `\ufeff${CLEAN}`,
      'joined files with a mark each': OBJECTS.map((object) => `\ufeff---\n${stringify(object)}`).join(''),
      'UTF-16LE': Buffer.from(`\ufeff${CLEAN}`, 'utf16le'),
      'UTF-16BE': Buffer.from(`\ufeff${CLEAN}`, 'utf16le').swap16(),
      'UTF-16 without a mark': Buffer.from(CLEAN, 'utf16le'),
      CRLF: CLEAN.replaceAll('\n', '\r\n'),
      'comments and empty documents': `# top\n---\n---\n${CLEAN.replaceAll('\n', ' # note\n')}---\n# end`,
      'a comment in Latin-1': Buffer.from(`# für\n${CLEAN}`, 'latin1'),
      'fields without values': `${CLEAN}  ports:\n  tree:\n`,
    }),
  )('reads the same as %s', (_form, content) => {
    expect(parse(content)).toEqual(parse(CLEAN));
  });

  test.each(INVALID_RESOURCES)(
    'with invalid resource %# names field and reason, and keeps the rest',
    (object, field, reason) => {
      const { entries, problems } = parse(asYaml([object, ...OBJECTS]));
      expect(problems).toEqual([expect.stringContaining(field)]);
      expect(problems[0]).toContain(reason);
      expect(entries).toEqual(parse(CLEAN).entries);
    },
  );

  test.each([
    ['kind: MulticastGroup', 'kind: MulticastGrop', 'f.yaml:24: MulticastGrop feeds/ticks: kind: must be one of'],
    ['kind: Node', 'kind: node', 'kind: is not a kind of apiVersion v1'],
    ['apiVersion: v1', 'apiVersion: V1', 'apiVersion: must be v1'],
    ['grovecast.io/v1alpha1', 'grovecast.io/v1', 'apiVersion: must be grovecast.io/v1alpha1'],
    ['  name: ticks\n  namespace', '  name: ticks\n  namspace', 'metadata.namspace: unknown field'],
    ['spec:\n  address', 'sepc:\n  address', 'sepc: unknown field'],
    ['10.1.0.12', '10.1.0.1200', 'Pod feeds/p: status.podIP: must be an IP address'],
    ['role: feed', 'role: 1', 'matchLabels.role: expected string, received number'],
    ['  sources:', '\tsources:', 'f.yaml:30: not valid YAML'],
    ['  sources:', '  address: 239.2.2.2\n  sources:', 'not valid YAML: Map keys must be unique'],
  ])('in which %j became %j is refused', (from, to, problem) => {
    const { entries, problems } = parse(CLEAN.replace(from, to));
    expect(problems).toEqual([expect.stringContaining(problem)]);
    expect(entries.size).toBe(2);
  });

  test('may hold other kinds, and omit the namespace', () => {
    const { entries, others } = parse(asYaml([{ apiVersion: 'apps/v1', kind: 'Deployment' }, group('ticks')]));
    expect([[...entries.keys()], others]).toEqual([['MulticastGroup default/ticks'], 1]);
  });

  test('of random bytes yields no object and no exception', () => {
    forAll(someBytes(200), (bytes) => expect(parse(bytes).entries.size).toBe(0));
  });
});

describe('a folder', () => {
  function following() {
    const path = scratchFolder();
    const file = join(path, 'all.yaml');
    writeFileSync(file, CLEAN);
    const folder = new ManifestFolder(path);
    let nowMs = 0;
    const after = (durationMs) => {
      for (const endMs = nowMs + durationMs; nowMs < endMs; nowMs += POLL_MS) folder.poll(nowMs);
      return folder.entries;
    };
    return { path, file, folder, after, whole: after(POLL_MS) };
  }

  test('keeps everything while its file is written again, wherever the writer pauses', () => {
    const { file, after, whole } = following();
    for (let length = 0; length <= CLEAN.length; length++) {
      writeFileSync(file, CLEAN.slice(0, length));
      expect(after(CLEAN[length - 1] === '\n' ? SHRINK_MS - 1_000 : 4 * SHRINK_MS), CLEAN.slice(0, length)).toEqual(
        whole,
      );
    }
  });

  test('holds back the last object of an edit that is cut at the end of a line, but not an edit further up', () => {
    const { file, after, whole } = following();
    writeFileSync(file, `# edited\n${CLEAN.slice(0, CLEAN.indexOf('  sources:'))}`);
    expect(after(SHRINK_MS - 1_000)).toEqual(whole);
    writeFileSync(file, CLEAN.replace('  address: 239.1.1.10\n', ''));
    expect(after(3 * POLL_MS).get('MulticastGroup feeds/ticks').object.spec.address).toBeUndefined();
  });

  test('drops an object at once if the file is replaced, and after a wait if it is rewritten in place', () => {
    const { path, file, after } = following();
    writeFileSync(file, asYaml(OBJECTS.slice(1)));
    expect([after(1_000).size, after(SHRINK_MS).size]).toEqual([3, 2]);
    writeFileSync(join(path, '.next'), asYaml(OBJECTS.slice(2)));
    renameSync(join(path, '.next'), file);
    expect(after(3 * POLL_MS).size).toBe(1);
    rmSync(file);
    expect([after(3 * POLL_MS).size, after(1_000).size]).toEqual([1, 0]);
  });

  test('takes a dangling link for no change', () => {
    const path = scratchFolder();
    symlinkSync('missing', join(path, 'link.yaml'));
    const folder = new ManifestFolder(path);
    const changes = Array.from({ length: 100 }, (_, turn) => folder.poll(turn * POLL_MS));
    expect(changes).not.toContain(true);
  });

  test('keeps the last good version of an invalid object, and follows the others', () => {
    const { file, folder, after } = following();
    writeFileSync(file, CLEAN.replace('239.1.1.10', '1.1.1.1').replace('10.1.0.12', '10.1.0.13'));
    expect([...after(2 * SHRINK_MS).values()].slice(1)).toMatchObject([
      { object: { addresses: ['10.1.0.13'] } },
      { object: { spec: { address: '239.1.1.10' } } },
    ]);
    expect(folder.problems).toHaveLength(1);
  });

  test('reports an object that two files declare, and its own disappearance', () => {
    const { path, folder, after, whole } = following();
    writeFileSync(join(path, 'copy.yml'), asYaml([group('feeds/ticks')]));
    expect(after(1_000)).toEqual(whole);
    expect(folder.problems).toEqual([expect.stringContaining('is also declared in')]);
    rmSync(path, { recursive: true });
    expect(after(2 * SHRINK_MS)).toEqual(whole);
    expect(folder.problems[0]).toContain('cannot list the manifests');
  });
});
