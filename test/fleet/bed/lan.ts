import { onTestFinished } from 'vitest';
import { Space } from '../../../fleet/spaces.ts';
import { nodeObject } from '../../support/manifests.ts';
import { Pod } from './bed.ts';

/** A switch, to which these nodes are attached as `lan0` and labelled `lan=yes`, and one host on it. */
export async function startLan(bed, gateways: string[]) {
  const [hub, space] = [await Space.create(bed.fleet.network.core), await Space.create(bed.fleet.network.core)];
  onTestFinished(() => Promise.all([hub.destroy(), space.destroy()]));
  await hub.ip('link add switch up type bridge mcast_snooping 0');
  const attach = async (port, other, name, number) => {
    await hub.ip(`link add ${port} master switch up type veth peer name ${name} netns ${other.pid}`);
    await other.ip(
      `address add 192.168.7.${number}/24 dev ${name}`,
      `address add fd00:7::${number}/64 dev ${name} nodad`,
      `link set ${name} up`,
    );
  };
  await attach('host', space, 'eth0', 100);
  await space.ip('route add default dev eth0');
  for (const [index, name] of gateways.entries()) {
    await attach(name, bed.nodes[name].space, 'lan0', index + 1);
    bed.apply(nodeObject(name, bed.nodes[name].address, 'a', { lan: 'yes' }));
  }
  return { hub, host: new Pod('lan', { space, address: '192.168.7.100' }) };
}
