import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { Fleet, OPERATOR_URL } from '../../../fleet/fleet.ts';
import { Probe } from '../../../fleet/probe.ts';
import { spacesUnavailable } from '../../../fleet/spaces.ts';
import { ensureNatsServer, ensurePrograms, findProgram } from '../../../fleet/tools.ts';
import { nodeObject, podObject } from '../../support/manifests.ts';
import { metricIn } from '../../support/metrics.ts';

export const ADDRESS = '239.1.1.1';
export const PORT = 5000;

export function fleetUnavailable(): string | undefined {
  return spacesUnavailable() ?? (findProgram('go') ? undefined : 'needs Go, to build nats-server');
}

export async function fetchTools() {
  const progress = (line) => process.stderr.write(`${line}\n`);
  await ensurePrograms(
    { ip: 'iproute2', tc: 'iproute2', nft: 'nftables', ethtool: 'ethtool', iperf: 'iperf' },
    progress,
  );
  return ensureNatsServer({ current: true }, progress);
}

export class Pod {
  #probe;
  #counters = 0;

  constructor(id, host) {
    Object.assign(this, host, { id });
  }

  get probe(): Probe {
    this.#probe ??= new Probe(this.space);
    return this.#probe;
  }

  join(address = ADDRESS, port = PORT, source = undefined, bufferBytes = undefined) {
    return this.probe.join(address, port, source, bufferBytes);
  }

  /** Sends until stopped, for a minute at most. */
  stream(order = {}) {
    return this.probe.start({ group: ADDRESS, port: PORT, perSecond: 500, count: 30_000, ...order });
  }

  async send(count, order = {}) {
    return (await this.stream({ count, ...order })).finished();
  }

  /** Sends with UDP_SEGMENT. */
  sendRuns(runs: number, perRun: number, size: number, address = ADDRESS) {
    const program = new URL('send-runs.ts', import.meta.url).pathname;
    return this.space.run(process.execPath, [program, address, ...[PORT, runs, perRun, size].map(String)]);
  }

  /** Counts from now on the packets that come in and match an nftables expression, whether or not a socket takes them. */
  async counter(match: string) {
    const name = `tap${++this.#counters}`;
    const chain = `chain c { type filter hook ingress device eth0 priority 0; ${match} counter; }`;
    await this.space.run('nft', ['-f', '-'], { input: `table netdev ${name} { ${chain}; }` });
    return async () => Number(/packets (\d+)/.exec(await this.space.run('nft', ['list', 'table', 'netdev', name]))[1]);
  }

  sysctl(name, value) {
    return this.space.run('sh', ['-c', `echo ${value} >/proc/sys/${name.replaceAll('.', '/')}`]);
  }
}

/** A fleet for one test. A node's zone is the letters of its name, so a1 and a2 share one. */
export class Bed {
  nodes = {};
  #pods = 0;
  #observer;

  constructor(fleet: Fleet) {
    this.fleet = fleet;
  }

  static async create(names: string[], { cni = 'routed', underlayMtu = 1400, podMtu = 1400, within = undefined } = {}) {
    const bed = new Bed(await Fleet.create(await fetchTools(), { cni, underlayMtu, podMtu, within }));
    for (const [index, name] of names.entries()) {
      bed.nodes[name] = await bed.fleet.network.addNode(name, `10.99.1.${index + 1}`);
      bed.apply(nodeObject(name, bed.nodes[name].address, name.replace(/\d+/, '')));
    }
    return bed;
  }

  start({ agentFlags = [], natsFlags = [], operatorFlags = [], commands = {} } = {}) {
    for (const [name, command] of Object.entries(commands)) this.fleet.commands.set(name, command);
    this.fleet.startNats(...natsFlags);
    this.fleet.startOperator(...operatorFlags);
    for (const node of Object.values(this.nodes)) this.fleet.startAgent(node, ...agentFlags);
  }

  /** With `declared: false` the pod exists on its node, but the operator is not told. */
  async pod(
    id: string,
    node: string,
    { labels = {}, mtu = undefined, declared = true, address = `10.244.0.${++this.#pods + 1}` } = {},
  ) {
    const host = await this.fleet.network.addPod(this.nodes[node], address, mtu);
    const pod = new Pod(id, host);
    pod.object = podObject(id, node, pod.address, labels);
    if (declared) this.apply(pod.object);
    return pod;
  }

  /** Gives a pod an IPv6 address too, or in place of its other. Its link-local one is usable at once. */
  async addIpv6(pod: Pod, { only = false } = {}) {
    const number = pod.address.split('.').at(-1);
    pod.ipv6 = `fd00:244::${number}`;
    await pod.space.ip(
      'address flush dev eth0 scope link',
      ...[pod.ipv6, `fe80::${number}`].map((address) => `address add ${address}/64 dev eth0 nodad`),
      ...(only ? [`address flush dev eth0 to ${pod.address}`] : []),
    );
    pod.object.status = { podIPs: [...(only ? [] : [pod.address]), pod.ipv6].map((ip) => ({ ip })) };
    this.apply(pod.object);
    return pod;
  }

  pathOf({ kind, metadata }) {
    return join(this.fleet.manifests, `${kind}-${metadata.namespace}-${metadata.name}.yaml`);
  }

  apply(...objects) {
    for (const object of objects) {
      writeFileSync(join(this.fleet.folder, 'next'), stringify(object));
      renameSync(join(this.fleet.folder, 'next'), this.pathOf(object));
    }
  }

  remove(object) {
    rmSync(this.pathOf(object));
  }

  /** A probe beside the operator and NATS. */
  get observer(): Probe {
    this.#observer ??= new Probe(this.fleet.network.core);
    return this.#observer;
  }

  /** Fetches from the operator's or an agent's HTTP port. */
  fetch(name: string, path: string) {
    return this.observer.fetch(
      `${name === 'operator' ? OPERATOR_URL : `http://${this.nodes[name].address}:9471`}${path}`,
    );
  }

  async query(path: string) {
    return JSON.parse((await this.fetch('operator', `/v1/${path}`)).body);
  }

  async group(id: string) {
    return (await this.query('status')).groups.find(({ namespace, name }) => `${namespace}/${name}` === id);
  }

  async metric(name: string, series: string) {
    return metricIn((await this.fetch(name, '/metrics')).body, series);
  }

  drops(node: string, reason: string) {
    return this.metric(node, `grovecast_agent_drops_total{reason="${reason}"}`);
  }
}
