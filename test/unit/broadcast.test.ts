import { describe, expect, test } from 'vitest';
import { parseInterfaceAddress } from '../../agent/linux/interfaces.ts';
import { attribute } from '../../agent/linux/netlink.ts';
import { Refusals } from '../../agent/ports/veth/refusals.ts';
import { bytesOf, formatAddress, parseAddress } from '../../agent/wire/ip/address.ts';
import { toLimitedBroadcast, toSubnetBroadcast } from '../../agent/wire/ip/broadcast.ts';
import { TO_SUBNET } from '../../agent/wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED, fragment } from '../../agent/wire/ip/ipv4.ts';
import { undeclaredUse } from '../../operator/plan/diagnosis/refusals.ts';
import { localNode, podConfig, udpPacket } from '../support/local-node.ts';
import { group, nodeObject, podObject } from '../support/manifests.ts';
import { planned } from '../support/planning.ts';

const [ALL, POD] = ['255.255.255.255', '10.244.1.2'];

describe("a subnet's broadcast address", () => {
  test.each([
    ['10.244.1.2/24', undefined, '10.244.1.255'],
    ['192.168.7.9/30', undefined, '192.168.7.11'],
    ['10.244.1.2/16', '10.244.1.255', '10.244.1.255'],
    ['10.244.1.2/31', undefined, undefined],
    ['10.244.1.2/32', '10.244.1.2', undefined],
    ['fd00::2/16', undefined, undefined],
  ])('for %s, configured as %s, is %s', (cidr, configured, expected) => {
    const [address, prefixLength] = cidr.split('/');
    const field = (type, text) => (text ? [attribute(type, bytesOf(parseAddress(text)))] : []);
    const header = Buffer.of(0, Number(prefixLength), 0, 0, 1, 0, 0, 0);
    const [{ broadcast }] = parseInterfaceAddress(
      Buffer.concat([header, ...field(2, address), ...field(4, configured)]),
    );
    expect(broadcast && formatAddress(broadcast)).toBe(expected);
  });

  test.each([CHECKSUM_UNFINISHED, 0])(
    'is replaced as if the packet had been sent to the new one, with the flags %i',
    (flags) => {
      const sentTo = (address) =>
        flags ? udpPacket(POD, address) : fragment(udpPacket(POD, address), CHECKSUM_UNFINISHED, 1_500)[0];
      const packet = sentTo('10.244.1.255');
      expect([toLimitedBroadcast(packet, flags), packet]).toEqual([flags | TO_SUBNET, sentTo(ALL)]);
      expect(toSubnetBroadcast(packet, flags, parseAddress('192.168.7.255'))).toEqual(sentTo('192.168.7.255'));
      expect([toLimitedBroadcast(packet, flags), packet]).toEqual([flags, sentTo(ALL)]);
    },
  );
});

test('a second broadcast group of a namespace is told to share the first, which agents get apart from other groups', () => {
  const { plan } = planned(
    nodeObject('a', '10.0.0.1'),
    podObject('feeds/app', 'a', POD),
    group('feeds/epics', { address: ALL, ports: [5064] }),
    group('feeds/wake', { address: ALL, ports: [9] }),
  );
  expect(plan.catalog.groups.get('feeds/wake').problem).toEqual({
    reason: 'AddressTaken',
    message: expect.stringMatching(/MulticastGroup epics .*add these ports to that group's spec.ports/),
  });
  expect(plan.nodes.get('a').config.assignment).toMatchObject({ groups: [], broadcastGroups: [{ name: 'epics' }] });
});

test('undeclared broadcast is reported for an Event, unless no group could carry it', () => {
  const node = localNode();
  node.setLinks([POD]);
  node.configure({ groups: [], pods: [podConfig('app', POD, [])] });
  for (const [address, port] of [
    [ALL, 47808],
    ['224.0.0.1', 68],
    ['224.0.0.2', 7],
  ]) {
    const packet = udpPacket(POD, address, { port });
    node.ingress.receive(node.vethOf(POD), packet, 0, packet.length, 0);
  }
  const steps = new Refusals().list(node.veths.all(), 0);
  let step = steps.next();
  while (!step.done) step = steps.next();
  expect(step.value.map(undeclaredUse)).toEqual([
    expect.stringContaining('sends to 255.255.255.255 or its subnet (BACnet) on port 47808'),
  ]);
});
