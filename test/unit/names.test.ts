import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { Registry } from 'prom-client';
import { describe, expect, test } from 'vitest';
import { subjects } from '../../bus/subjects.ts';
import { renderEvent } from '../../cli/render/events.ts';
import { renderLinks, renderRoutes, renderTrace } from '../../cli/render/network.ts';
import { outcomeAsJson, outcomeAsSvg, outcomeAsText } from '../../cli/render/outcome.ts';
import { renderStatus } from '../../cli/render/status.ts';
import { printable, printableJson } from '../../cli/render/text.ts';
import { treeAsDot, treeAsSvg, treeAsText } from '../../cli/render/tree.ts';
import { GROVECAST } from '../../fleet/fleet.ts';
import { readObject } from '../../operator/manifests/read-object.ts';
import { registerMetrics } from '../../runtime/metrics.ts';
import { group, nodeObject, podObject } from '../support/manifests.ts';
import { forAll } from '../support/property.ts';
import { scratchFolder } from '../support/scratch.ts';

const CONTROLS = [...'\0\x07\b\t\r\x1b\x7f\x85\x9b\u061c\u200f\u2028\u2029\u202e\u2066\ufffe\uffff', '\ud800'];
const PIECES = [
  ...CONTROLS,
  ...'\n"\'\\<>&.* ',
  '\x1b[2J',
  '\x1b]0;x\x07',
  '</text><script>',
  ']]>',
  '&lt;',
  '"];',
  '\\N',
];
const HOSTILE = `a${PIECES.join('')}\\`;
const hostileNames = fc.array(fc.constantFrom(...PIECES), { minLength: 1 }).map((pieces) => `a${pieces.join('')}z`);
const controlsIn = (text) => [...text].filter((character) => CONTROLS.includes(character));

const verdict = (x) => ({ ready: false, reason: x, message: x });
const place = (x) => ({ attached: true, via: x, shed: [x], region: x, zone: x, receivers: 1, senders: 1 });
const tree = (x) => [
  { ...place(x), node: x, parent: null },
  { ...place(x), node: `${x}2`, parent: x, zone: `${x}2` },
];
const groupOf = (x) => ({
  ...verdict(x),
  namespace: x,
  name: x,
  address: x,
  nodes: 2,
  receivers: 2,
  senders: 2,
  tree: tree(x),
});
const both = { inbound: 0, outbound: 0 };
const track = (x) => ({ stops: [{ name: x }] });
const outcome = (x) => ({
  ...{ tree: tree(x), source: x, rendezvous: [x], gateways: [x], parentChanges: {} },
  ...{ stretch: 1, latencyMs: 1, unicastMs: 1, stress: 1, maxStress: 1, linkUse: 1, lost: 0, sent: 1, worstLoss: 0 },
  ...{ controlBitsPerSecond: { mean: 1, max: 1 }, stateEntries: { mean: 1, max: 1 } },
  ...{ hops: { mean: 1, p95: 1, max: 1 }, receiverLatencyMs: { mean: 1, p95: 1, max: 1 } },
  faults: [
    { type: 'crash', node: x },
    { type: 'cut', from: x, to: x },
  ],
});
const EVENTS = ['joined', 'linkDown', 'pathChanged', 'peerChanged', 'parentChanged', 'gap', 'layerShed'];
const fields = (x, names) => Object.fromEntries(names.split(' ').map((name) => [name, x]));

/** Each puts the name into every field that holds text. */
const RENDERERS = {
  status: (x) =>
    renderStatus({
      nodes: [{ ...verdict(x), name: x, zone: x, drops: { [x]: 1 } }],
      groups: [groupOf(x)],
      rendezvousPoints: [{ name: x, nodes: [x] }],
      peers: [fields(x, 'name state way gateway message')],
      pools: [fields(x, 'prefix state')],
      problems: [x],
    }),
  tree: (x) => treeAsText(groupOf(x)),
  dot: (x) => treeAsDot(groupOf(x)),
  svg: (x) => treeAsSvg(groupOf(x)),
  events: (x) =>
    EVENTS.map((type) =>
      renderEvent({ type, ...fields(x, 'time node peer metric via way at namespace group parent cause layer pod') }),
    ).join('\n'),
  links: (x) =>
    renderLinks({
      nodes: [
        { name: x, rows: [{ peer: x, state: x, loss: both, bytes: both, paths: [fields(x, 'metric policy via')] }] },
      ],
    }),
  routes: (x) => renderRoutes({ nodes: [{ name: x, rows: [fields(x, 'kind destination part nextHop prefinal')] }] }),
  trace: (x) => renderTrace({ from: x, to: x, path: track(x), mesh: track(`${x}2`) }),
  'sim text': (x) => outcomeAsText(outcome(x)),
  'sim json': (x) => outcomeAsJson(outcome(x)),
  'sim svg': (x) => outcomeAsSvg(outcome(x)),
};

describe('a hostile name', () => {
  test.each(Object.keys(RENDERERS))('brings no control character and no line into %s', (name) => {
    const render = RENDERERS[name];
    forAll(hostileNames, (hostile) => {
      expect(controlsIn(render(hostile))).toEqual([]);
      expect(render(hostile).split('\n')).toHaveLength(render('plain').split('\n').length);
    });
  });

  test('stays inside its strings in DOT, and reads as it was', () => {
    const string = /"(?:[^"\\]|\\.)*"/g;
    forAll(hostileNames, (hostile) => {
      const dot = RENDERERS.dot(hostile);
      expect(dot.replace(string, '""')).toBe(RENDERERS.dot('plain').replace(string, '""'));
      const shown = dot.match(string).map((each) => JSON.parse(each).replaceAll('&lt;', '<').replaceAll('&amp;', '&'));
      expect(shown).toContain(printable(hostile));
    });
  });

  test.each(['svg', 'sim svg'])('adds no element, attribute or entity to %s', (name) => {
    const markup = (svg) => svg.match(/<[^>]*>|[<>]|&(?!#\d+;)/g).map((tag) => tag.replace(/[\d.]+/g, '0'));
    forAll(hostileNames, (hostile) => {
      expect(markup(RENDERERS[name](hostile))).toEqual(markup(RENDERERS[name]('plain')));
    });
  });

  test('is the same value in JSON, and other scripts and emoji are left alone', () => {
    expect(JSON.parse(printableJson({ [HOSTILE]: HOSTILE }, 2))).toEqual({ [HOSTILE]: HOSTILE });
    expect(printable('zürich 東京 שלום 👩‍💻')).toBe('zürich 東京 שלום 👩‍💻');
  });

  test('stays one value of one series in metrics', async () => {
    const registry = new Registry();
    registerMetrics(
      registry,
      [{ name: 'm', type: 'gauge', help: 'h', label: 'peer', read: () => ({ [HOSTILE]: 1 }) }],
      {},
    );
    const series = (await registry.metrics()).split('\n').filter((line) => line && !line.startsWith('#'));
    expect(series).toEqual([expect.stringMatching(/^m\{peer="([^"\\]|\\[\\"n])*"\} 1$/)]);
  });

  test('is refused for a node, and the names that pass have a subject each, with no wildcard', () => {
    const passes = (name) => 'object' in readObject('Node', nodeObject(name, '10.0.0.1'));
    const names = [
      'a',
      ...[...PIECES, '_', '-', '', '..', '.*.', '.>'].flatMap((piece) => [`a${piece}b`, `a${piece}`]),
    ];
    const accepted = [...new Set(names.filter(passes))];
    expect(accepted.map((name) => subjects.config(name).subject)).toEqual(
      ['a', 'a_b', 'a-b', 'ab'].map((token) => `grovecast.v1.config.${token}`),
    );
  });

  test('is shown as text by validate, in a name, a field, a file and a path', () => {
    const cwd = scratchFolder();
    const file = `${HOSTILE.replace(/[\0/]/g, '')}.yaml`;
    const objects = [
      group('feeds/x', { [HOSTILE]: 1 }),
      nodeObject(HOSTILE, '10.0.0.1'),
      podObject('feeds/p', '', '10.0.0.2'),
    ];
    writeFileSync(join(cwd, file), JSON.stringify(objects));
    for (const [path, lines] of [
      [file, 4],
      [`no-${file}`, 1],
    ]) {
      const { stderr } = spawnSync(GROVECAST, ['validate', '-f', path], { cwd, encoding: 'utf8' });
      expect([controlsIn(stderr), stderr.trimEnd().split('\n').length]).toEqual([[], lines]);
    }
  });
});
