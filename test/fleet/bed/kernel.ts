import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { expect, onTestFinished } from 'vitest';
import { kernelIsAtLeast } from '../../../agent/linux/kernel.ts';
import { OBJECT_PATH } from '../../../agent/ports/kernel/layout.ts';
import { GROVECAST } from '../../../fleet/fleet.ts';
import { execute } from '../../../fleet/tools/execute.ts';
import { overlayFleet } from '../../support/manifests.ts';
import { until } from '../../support/until.ts';
import { Bed, fleetUnavailable } from './bed.ts';

export const UNENCRYPTED = { encryption: 'None' };
export const consent = (spec = {}) => overlayFleet('default', { unencryptedNamespaces: ['feeds'], ...spec });

export function kernelPathUnavailable(): string | undefined {
  if (!kernelIsAtLeast(6, 6)) return 'the kernel path needs Linux 6.6';
  if (process.getuid?.() !== 0) return 'BPF programs cannot be loaded in a user namespace; run as root';
  return (
    fleetUnavailable() ?? (existsSync(OBJECT_PATH) ? undefined : 'the programs are not compiled; run "make build-bpf"')
  );
}

/**
 * A fleet that ends with the test, and whose agents have only the capabilities that the chart gives. Those on the nodes `without` run
 * without the kernel path. All pin in a BPF file system of the test's own.
 */
export async function startKernelBed(names: string[], { without = [], fleet = {}, ...options } = {}) {
  const bed = await Bed.create(names, options);
  const mount = mkdtempSync(join(tmpdir(), 'grovecast-bpf-'));
  await execute('mount', ['-t', 'bpf', 'bpf', mount]);
  onTestFinished(async ({ task }) => {
    if (task.result?.state === 'fail') process.stderr.write(`${bed.fleet.diagnostics()}\n`);
    const failures = names.filter((name) => bed.fleet.log(name).includes('a batch of the packet loop failed'));
    await bed.fleet.destroy();
    await execute('umount', [mount]);
    rmSync(mount, { recursive: true });
    expect(failures).toEqual([]);
  });
  const confined = (capabilities: string): string => {
    const path = join(bed.fleet.folder, `confined${capabilities}`);
    const text = `#!/bin/sh\nexec setpriv --bounding-set=-all,+net_admin,+net_raw${capabilities} ${GROVECAST} "$@"\n`;
    if (!existsSync(path)) writeFileSync(path, text, { mode: 0o755 });
    return path;
  };
  const bpfDir = (name: string) => join(mount, name);
  const startAgent = (name: string, flags = ['--kernel-path', '--bpf-dir', bpfDir(name)], mayLoad = true) => {
    bed.fleet.commands.set(name, confined(mayLoad ? ',+bpf' : ''));
    bed.fleet.startAgent(bed.nodes[name], '--run-dir', join(bed.fleet.folder, `run-${name}`), ...flags);
  };
  bed.apply(consent(fleet));
  bed.fleet.startNats();
  bed.fleet.startOperator('--group-metrics');
  for (const name of names) {
    mkdirSync(bpfDir(name));
    startAgent(name, without.includes(name) ? [] : undefined);
  }
  await until(
    async () => expect((await bed.query('status')).nodes.map(({ ready }) => ready)).toEqual(names.map(() => true)),
    60_000,
  );
  return Object.assign(bed, { bpfDir, startAgent });
}

/** Waits until status gives these nodes these paths. A pattern stands for the agent, with that reason. */
export function expectPaths(bed, paths: Record<string, string | RegExp>, id = 'feeds/ticks') {
  const expected = Object.entries(paths).map(([node, path]) => [
    node,
    typeof path === 'string' ? { path } : { path: 'agent', pathReason: expect.stringMatching(path) },
  ]);
  return until(async () => {
    const { tree } = await bed.group(id);
    expect(Object.fromEntries(tree.map((place) => [place.node, place]))).toMatchObject(Object.fromEntries(expected));
  }, 30_000);
}

export const expectInKernel = (bed, ...nodes: string[]) =>
  expectPaths(bed, Object.fromEntries(nodes.map((node) => [node, 'kernel'])));

export const kernelPackets = (bed, node: string, direction: string): Promise<number> =>
  bed.metric(node, `grovecast_agent_kernel_path_packets_total{direction="${direction}"}`);

/** How many tcx programs there are on a node's interface. */
export async function programsOn(node, device: string): Promise<number> {
  return Number(await node.space.run(process.execPath, [join(import.meta.dirname, 'tcx-main.ts'), 'count', device]));
}

/** Puts a program before all others there that drops IPv4 multicast, as a CNI does with what it does not know. */
export async function dropMulticast(node, device: string, hook: 'ingress' | 'egress') {
  await node.space.run(process.execPath, [join(import.meta.dirname, 'tcx-main.ts'), hook, device]);
}

/** The next ten long frames in that namespace, one after the other. */
export function captureFrames({ space }): Promise<Buffer> {
  const stdio = ['ignore', 'pipe', 'ignore'];
  return buffer(space.spawn(process.execPath, [join(import.meta.dirname, 'capture.ts')], { stdio }).stdout);
}
