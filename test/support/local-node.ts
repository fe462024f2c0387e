/** The local half of an agent without its sockets: the real tables, veths, membership and pipeline. */
import { Counters } from '../../agent/forward/counters.ts';
import { LateJoiners } from '../../agent/ports/catch-up/late-joiners.ts';
import { GroupCounterTable } from '../../agent/ports/counters/group-counters.ts';
import { GroupTable } from '../../agent/ports/groups/group-table.ts';
import { LayerEvents } from '../../agent/ports/groups/layer-events.ts';
import { Membership } from '../../agent/ports/groups/membership.ts';
import { RightsTable } from '../../agent/ports/groups/rights.ts';
import { Senders } from '../../agent/ports/groups/senders.ts';
import { SourceGaps } from '../../agent/ports/groups/source-gaps.ts';
import { Notices } from '../../agent/ports/notices/notices.ts';
import { Backlog } from '../../agent/ports/veth/backlog.ts';
import { VethIngress } from '../../agent/ports/veth/ingress.ts';
import { JoinWait } from '../../agent/ports/veth/join-wait.ts';
import { flowKeyOf, Losses } from '../../agent/ports/veth/losses.ts';
import { Querier } from '../../agent/ports/veth/querier.ts';
import { ReceiverGaps } from '../../agent/ports/veth/receiver-gaps.ts';
import { Veths } from '../../agent/ports/veth/veths.ts';
import { parseAddress } from '../../agent/wire/ip/address.ts';
import { RecordType } from '../../agent/wire/ip/igmp.ts';
import { setDatagramLength } from '../../agent/wire/ip/ip.ts';

export const groupConfig = (id, address, more = {}) => ({
  id,
  namespace: 'feeds',
  name: `g${id}`,
  address,
  layers: [],
  ...more,
});

/** It may send to the groups of these names, and join them. */
export const podConfig = (name, address, groups, more = {}) => ({
  ...{ namespace: 'feeds', name, addresses: [address], sends: groups, receives: groups },
  ...more,
});

export function udpPacket(from, to, { port = 5000, size = 10 } = {}) {
  const packet = Buffer.alloc(28 + size);
  packet.set([0x45, 0, 0, 0, 0, 1, 0, 0, 1, 17]);
  packet.writeInt32BE(parseAddress(from), 12);
  packet.writeInt32BE(parseAddress(to), 16);
  packet.writeUInt16BE(port, 22);
  setDatagramLength(packet, 0, packet.length);
  return packet;
}

/** Its clock stands still unless a test moves it, so first packets wait for a join only with `waitsForJoins`. */
export function localNode({ node = 'n1', overlay, waitsForJoins = false, batch = (work) => work() } = {}) {
  const [events, injected, inspected] = [[], [], []];
  const host = {
    node,
    loop: { nowMs: 0, batch },
    counters: new Counters(),
    groupCounters: new GroupCounterTable(),
    slot: { overlay, isResuming: false },
    listener: { announce: (event) => events.push(event), onChange() {} },
  };
  const injector = {
    inject: (packet, start, length, _flags, { txLinks, mtu }, except) =>
      injected.push({
        packet: Buffer.from(packet.subarray(start, start + length)),
        mtu,
        to: txLinks.filter((each) => each !== except),
      }),
  };
  const groups = new GroupTable();
  const rights = new RightsTable(groups);
  const layerEvents = new LayerEvents(host);
  const sourceGaps = new SourceGaps(host, layerEvents);
  const senders = new Senders(host, sourceGaps, layerEvents);
  const pipeline = { groups: groups.byId, counters: host.counters, slot: host.slot, upcalls: senders };
  const membership = new Membership(host, groups.byId);
  // A veth's index, and its namespace, is the address at its far end.
  const addresses = (address) => inspected.push(address) && [{ index: 1, address }];
  const notices = new Notices(host, injector);
  const lateJoiners = new LateJoiners(host, injector, notices, membership);
  const veths = new Veths({
    interfaces: { addresses, routesInto: () => [] },
    groupCounters: host.groupCounters,
    combine: (group, joins) => lateJoiners.combine(group, joins),
    onNewSender() {},
  });
  const backlog = new Backlog(flowKeyOf);
  const joinWait = waitsForJoins ? new JoinWait(host) : { holds: () => false, handleHeld() {}, handleJoin() {} };
  const ingress = new VethIngress(
    host,
    pipeline,
    backlog,
    new Losses(host, veths, groups.byId, backlog, sourceGaps, senders),
    joinWait,
  );
  const receiverGaps = new ReceiverGaps(veths, groups, layerEvents, notices);
  const querier = new Querier(host, { inject() {} }, membership, receiverGaps, joinWait);
  const vethOf = (address) => veths.get(parseAddress(address));

  function settle() {
    while (membership.settle());
    ingress.release();
  }

  function bind() {
    const before = new Map(veths.all().map((veth) => [veth, veth.rights]));
    veths.bind(rights.pods, rights.host, host.loop.nowMs);
    for (const [veth, old] of before) if (veth.rights !== old) membership.updatePort(veth);
    backlog.rekey();
    settle();
  }

  return {
    ...{
      ...host,
      events,
      injected,
      inspected,
      groups,
      rights,
      pipeline,
      membership,
      sourceGaps,
      receiverGaps,
      notices,
      lateJoiners,
      veths,
      ingress,
      querier,
      vethOf,
      settle,
    },
    /** The node has a veth for each of these pod addresses. */
    setLinks(podAddresses, mtuOf = () => 1_500) {
      const links = podAddresses.map((text) => {
        const index = parseAddress(text);
        return { index, name: text, mtu: mtuOf(text), peer: { index: 1, namespace: index } };
      });
      for (const veth of veths.rescan(links, host.loop.nowMs)) membership.updatePort(veth);
      bind();
    },
    configure(assignment) {
      groups.configure(assignment.groups, (group) => membership.updateGroup(group));
      rights.configure(assignment);
      bind();
    },
    report(pod, type, group, sources = []) {
      querier.handleRecords(vethOf(pod), [
        { type: RecordType[type], group: parseAddress(group), sources: sources.map(parseAddress) },
      ]);
      settle();
    },
  };
}

/** What the client library's server needs, for a node with one pod that may use one group, `feeds/ticks`. */
export function clientHost({ group, pod, directory, ingress, ...options }) {
  const local = localNode(options);
  const assignment = {
    groups: [{ ...groupConfig(1, '239.1.1.1'), name: 'ticks', ...group }],
    pods: [podConfig(pod.name, pod.address, ['ticks'])],
  };
  local.setLinks([pod.address]);
  local.configure(assignment);
  return { ...local, assignment, directory, ingress, veth: local.vethOf(pod.address) };
}
