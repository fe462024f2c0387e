import { onTestFinished } from 'vitest';
import { Space } from '../../../fleet/spaces.ts';
import { nodeObject } from '../../support/manifests.ts';
import { until } from '../../support/until.ts';
import { Pod } from './bed.ts';

/**
 * A switch, to which these nodes are attached as `lan0` and labelled `lan=yes`, and one host on it. A further LAN has a `number`, and is
 * reached by `lan1` on the nodes with `lan1=yes`, and so on.
 */
export async function startLan(bed, gateways: string[], number = 0) {
  const create = async () => {
    const space = await Space.create(bed.fleet.network.core);
    onTestFinished(() => space.destroy());
    return space;
  };
  const hub = await create();
  await hub.ip('link add switch up type bridge mcast_snooping 0');
  const addressesOf = (last) => ({ address: `192.168.${7 + number}.${last}`, ipv6: `fd00:${7 + number}::${last}` });
  const attach = async (port, other, name, last) => {
    const { address, ipv6 } = addressesOf(last);
    await hub.ip(`link add ${port} master switch up type veth peer name ${name} netns ${other.pid}`);
    await other.ip(
      `address add ${address}/24 dev ${name}`,
      `address add ${ipv6}/64 dev ${name} nodad`,
      `link set ${name} up`,
    );
  };
  const addHost = async (last, port = `host${last}`) => {
    const space = await create();
    await attach(port, space, 'eth0', last);
    await space.ip('route add default dev eth0');
    return new Pod('lan', { space, ...addressesOf(last) });
  };
  const host = await addHost(100, 'host');
  for (const [index, name] of gateways.entries()) {
    const node = bed.nodes[name];
    await attach(name, node.space, `lan${number}`, index + 1);
    node.lanLabels = { ...node.lanLabels, [`lan${number || ''}`]: 'yes' };
    bed.apply(nodeObject(name, node.address, 'a', node.lanLabels));
  }
  return { hub, host, addHost, attach };
}

/** The entry of `externalNetworks` for the LAN of that number. */
export const lanNetwork = (name: string, more = {}, number = 0) => ({
  name,
  nodeSelector: { [`lan${number || ''}`]: 'yes' },
  interface: `lan${number}`,
  namespaces: ['feeds'],
  ...more,
});

/** Waits until exactly one of two gateways has a positive value of the metric. Returns that one, and the other. */
export function activeFirst(bed, gateways: string[], series: string) {
  return until(async () => {
    const values = await Promise.all(gateways.map((node) => bed.metric(node, series)));
    if (values.filter(Boolean).length !== 1) throw new Error(`${series} is ${values} on ${gateways}`);
    return values[0] ? gateways : gateways.toReversed();
  });
}
