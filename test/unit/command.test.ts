import { spawnSync } from 'node:child_process';
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { treeAsDot, treeAsSvg, treeAsText } from '../../cli/render/tree.ts';
import { GROVECAST } from '../../fleet/fleet.ts';
import { scratchFolder } from '../support/scratch.ts';

const run = (line: string, options = {}) =>
  spawnSync(GROVECAST, line.split(' '), { encoding: 'utf8', timeout: 30_000, ...options });

describe('grovecast', () => {
  test('runs through a link from any folder, whatever Node the machine has', () => {
    const cwd = scratchFolder();
    symlinkSync(GROVECAST, join(cwd, 'link'));
    expect(
      spawnSync('./link', ['--version'], { cwd, env: { PATH: '/usr/bin:/bin' }, encoding: 'utf8' }).stdout,
    ).toMatch(/^\d+\.\d+\.\d+\n$/);
  });

  test('loads no library but its parser for --help', () => {
    const hook = `import { registerHooks } from 'node:module';
      registerHooks({ load: (url, context, next) => (console.error(url), next(url, context)) });`;
    const { stderr } = run('--help', {
      env: { ...process.env, NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(hook)}` },
    });
    expect(new Set(stderr.match(/(?<=node_modules\/)[^/]+/g))).toEqual(new Set(['commander']));
  });

  test('validate accepts the examples, and refuses with line, field and reason', () => {
    for (const folder of ['routing', 'market-data', 'notices', 'programs'])
      expect(run(`validate -f examples/${folder}`).status).toBe(0);
    expect(run('validate -f examples')).toMatchObject({
      status: 0,
      stdout: expect.stringContaining('LayeringPolicy feeds/market is valid'),
    });
    expect(run('validate -f examples/demo/nodes.yaml -f examples/demo/pods.yaml').stdout.split('\n')).toHaveLength(13);
    const input =
      'apiVersion: grovecast.io/v1alpha1\nkind: MulticastGroup\nmetadata: {name: a}\nspec: {ports: [70000]}\n';
    expect(run('validate -f -', { input })).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('stdin:4: MulticastGroup default/a: spec.ports[0]: Too big'),
    });
  });

  test.each([
    ['validate -f missing.yaml', 'cannot read missing.yaml: there is no such file'],
    ['validate -f /dev/null', 'found no objects'],
    ['operator --nats 127.0.0.1:1 --manifests missing', '--manifests must name a folder'],
    ['operator --nats http://127.0.0.1:1 --manifests examples', '--nats takes URLs such as'],
    ['operator --nats 127.0.0.1:1 --kubeconfig missing', 'cannot read the kubeconfig'],
    ['operator --nats 127.0.0.1:1 --listen 80', 'Expected [HOST]:PORT'],
    ['operator --nats 127.0.0.1:1 --group-metrics', '--group-metrics needs --listen'],
    ['operator --nats 127.0.0.1:1 --group-metrics-max-series 20', 'Expected a whole number from 21'],
    ['agent --nats 127.0.0.1:1 --state-dir unused --node *', '--node must be lower-case'],
    ['status --nats nats://ops:100%@127.0.0.1:1', 'write % as %25'],
    ['status --nats 127.0.0.1:1', 'cannot connect to NATS'],
    ['-n feeds --kubeconfig=missing tree ticks', 'cannot read the kubeconfig'],
    ['\x1b[2J', "unknown command '\\x1b[2J'"],
    ['operator --nats 127.0.0.1:1 --manifests \x1b[2J', 'and \\x1b[2J is none'],
    ['check 10.0.0.1', 'must be a multicast address or range'],
  ])('%s fails with its cause, and no stack trace', (line, cause) => {
    const { status, stderr } = run(line);
    expect({ status, stderr }).toEqual({ status: 1, stderr: expect.stringContaining(cause) });
    expect(stderr).not.toMatch(/\n +at /);
  });
});

describe('a drawn tree', () => {
  const node = (name, parent, zone, fields = {}) => ({
    node: name,
    parent,
    zone,
    attached: true,
    receivers: 1,
    senders: 0,
    ...fields,
  });
  const groupOf = (tree) => ({
    namespace: 'feeds',
    name: 'ticks',
    address: '239.1.1.1',
    ready: true,
    nodes: tree.length,
    receivers: 4,
    senders: 1,
    tree,
  });

  test('goes by zone, with the figures of each edge', () => {
    const edge = { roundTripMs: 1.234, loss: 0.02, bitsPerSecond: 11_100_000 };
    const tree = [
      node('a1', null, 'a', { senders: 1, receivers: 0 }),
      node('a2', 'a1', 'a'),
      node('a3', 'a1', 'a'),
      node('b1', 'a1', 'b', edge),
      node('a4', 'a2', 'a'),
    ];
    expect(treeAsText(groupOf(tree))).toBe(`feeds/ticks  239.1.1.1  Ready  5 nodes, 4 receivers, 1 sender

zone a
  a1                                       root, 1 sender
  ├─ a2                                    1 receiver
  │  └─ a4                                 1 receiver
  └─ a3                                    1 receiver

zone b
  b1 ← a1   1.23 ms  2% loss  11.1 Mbit/s  1 receiver`);
  });

  test('shows each node of a loop once, and keeps labels from becoming markup', () => {
    const group = groupOf([node('n1', 'n2', '"><b>\x1b[2J'), node('n2', 'n1', '"><b>\x1b[2J')]);
    expect(treeAsText(group).match(/1 receiver/g)).toHaveLength(2);
    for (const draw of [treeAsText, treeAsDot, treeAsSvg]) expect(draw(group)).not.toContain('\x1b');
    expect(treeAsSvg(group)).not.toContain('<b>');
    expect(treeAsDot(group)).toContain('label="zone \\"><b>');
  });
});
