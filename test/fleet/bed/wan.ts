/** Several fleets around one switch. All have the same node and pod ranges, and each fleet's core is its router and its NAT. */
import { randomBytes } from 'node:crypto';
import { expect, onTestFinished } from 'vitest';
import { PEERING_PORT } from '../../../crds/peering.ts';
import { CORE_ADDRESS } from '../../../fleet/network.ts';
import { Space } from '../../../fleet/spaces.ts';
import { nodeObject, overlayFleet, peerSecret } from '../../support/manifests.ts';
import { until } from '../../support/until.ts';
import { startBed } from './index.ts';
import { delayInto } from './underlay.ts';

const nft = (space, input) => space.run('nft', ['-f', '-'], { input });

/** Its first `gateways` nodes are labelled as such. Unless it is `hidden`, each has a public address of its own. */
async function startCluster(wan, name, number, { nodes = 2, gateways = 1, hidden = false, peering = {}, ...options }) {
  const names = Array.from({ length: nodes }, (_, index) => `a${index + 1}`);
  const bed = await startBed(names, { ...options, within: wan });
  const { core } = bed.fleet.network;
  const network = `198.18.${number}`;
  const endpoints = hidden ? [] : names.slice(0, gateways).map((_, index) => `${network}.${index + 1}`);
  await wan.ip(`link add ${name} master switch up type veth peer name wan netns ${core.pid}`);
  await core.ip(
    ...[`${network}.254`, ...endpoints].map((address) => `address add ${address}/16 dev wan`),
    'link set wan up gso_max_segs 1',
  );
  await core.run('sh', ['-c', 'echo 1 >/proc/sys/net/ipv4/ip_forward']);
  const each = (rule) => endpoints.map((address, index) => rule(address, bed.nodes[names[index]].address)).join(' ');
  await nft(
    core,
    `table ip border {
      chain in { type nat hook prerouting priority -100; ${each((outer, inner) => `iifname wan ip daddr ${outer} dnat to ${inner};`)} }
      chain out { type nat hook postrouting priority 100; ${each((outer, inner) => `oifname wan ip saddr ${inner} snat to ${outer};`)} oifname wan masquerade random; }
    }`,
  );
  for (const { name: node, address, space } of Object.values(bed.nodes).slice(0, gateways)) {
    await space.ip(`route add 198.18.0.0/16 via ${CORE_ADDRESS}`);
    bed.apply(nodeObject(node, address, 'a', { role: 'gateway' }));
  }
  const spec = { peering: { name, nodeSelector: { role: 'gateway' }, claimSeconds: 2, ...peering }, peers: [] };
  return Object.assign(bed, { name, wan, core, endpoints, range: `${network}.0/24`, spec });
}

/** Takes the options of each cluster by its name, and returns the clusters so. */
export async function startClusters(optionsByName) {
  const wan = await Space.create();
  onTestFinished(() => wan.destroy());
  await wan.ip('link add switch up type bridge');
  const entries = Object.entries(optionsByName);
  const beds = await Promise.all(entries.map(([name, options], index) => startCluster(wan, name, index + 1, options)));
  return Object.fromEntries(beds.map((bed) => [bed.name, bed]));
}

export const applyFleet = (bed) => bed.apply(overlayFleet('default', bed.spec));

/** Changes what one cluster says of another, or with null removes it. */
export function setPeer(bed, { name }, settings) {
  const others = bed.spec.peers.filter((peer) => peer.name !== name);
  const old = bed.spec.peers.find((peer) => peer.name === name);
  bed.spec.peers = settings ? [...others, { ...old, name, ...settings }] : others;
  applyFleet(bed);
}

export function introduce(a, b, settings = {}) {
  const key = randomBytes(32).toString('base64');
  for (const [bed, other] of [
    [a, b],
    [b, a],
  ]) {
    bed.apply(peerSecret(other.name, key));
    setPeer(bed, other, { endpoints: other.endpoints, ...settings });
  }
}

/** Waits until each of the two shows the other like this. Returns what the first shows. */
export async function expectLink(a, b, expected) {
  const shown = (bed, { name }) =>
    until(async () => {
      const peer = (await bed.query('status')).peers?.find((each) => each.name === name);
      expect(peer).toMatchObject(expected);
      return peer;
    }, 30_000);
  await shown(b, a);
  return shown(a, b);
}

/** Drops what matches on its way between the two, in both directions. Returns a function that ends that. */
export async function dropBetween(a, b, match = '') {
  const table = `table ip f${randomBytes(4).toString('hex')}`;
  const rules = ({ range }) =>
    `${table} { chain c { type filter hook prerouting priority -300; ip saddr ${range} ${match} drop; }; }`;
  await Promise.all([nft(a.core, rules(b)), nft(b.core, rules(a))]);
  return () => Promise.all([a, b].map(({ core }) => nft(core, `delete ${table}`)));
}

export const BLOCK_UDP = 'meta l4proto udp';

/** Counts from now on the bytes of long packets that go from the one to the other. */
export async function meter(from, to) {
  const table = `table ip from_${from.name}`;
  const chain = `chain c { type filter hook prerouting priority -350; ip saddr ${from.range} ip length > 900 counter; }`;
  await nft(to.core, `${table} { ${chain}; }`);
  return async () => Number(/bytes (\d+)/.exec(await nft(to.core, `list ${table}`))[1]);
}

export const delayFrom = ({ wan, core, range }, delayMs: number) =>
  delayInto(wan, core, 'wan', range, PEERING_PORT, delayMs);

/** Without a rate, it lifts the cap. */
export function capInto({ wan, name }, megabitsPerSecond?: number) {
  const discipline = megabitsPerSecond ? `tbf rate ${megabitsPerSecond}mbit burst 16k latency 50ms` : 'pfifo';
  return wan.run('tc', `qdisc replace dev ${name} root ${discipline}`.split(' '));
}
