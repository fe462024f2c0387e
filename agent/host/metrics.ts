import type { Bus } from '../../bus/bus.ts';
import type { MetricDefinition } from '../../runtime/metrics.ts';
import type { PeerCluster } from '../control/peering/peer-cluster.ts';
import type { DataPlane } from './data-plane.ts';

const byPeer = (plane: DataPlane, read: (peerCluster: PeerCluster) => number): Record<string, number> =>
  Object.fromEntries(
    [...(plane.overlay?.peering.peerClusters ?? [])].map(([name, peerCluster]) => [name, read(peerCluster)]),
  );

export const AGENT_METRICS: MetricDefinition<{ plane: DataPlane; bus: Bus }>[] = [
  {
    name: 'grovecast_agent_packets_total',
    type: 'counter',
    help: 'IP packets `captured` from pods, copies `delivered` to pods and LANs with the queries and greetings among them, packets that stayed on the node as `unwanted` elsewhere, packets of a range that came though no pod here has joined them, as `leaked` or for others, and copies `replayed` to receivers that were catching up.',
    label: 'direction',
    read: ({ plane }) => plane.counters.packets,
  },
  {
    name: 'grovecast_agent_kernel_path_packets_total',
    type: 'counter',
    help: 'Packets that the kernel path has forwarded without the agent: `sent` by pods here, `received` from other nodes, and copies `delivered` to pods. The other metrics include them.',
    label: 'direction',
    read: ({ plane }) => plane.counters.kernelPath,
  },
  {
    name: 'grovecast_agent_external_packets_total',
    type: 'counter',
    help: 'Packets `sent` to and `received` from external networks, those of the sent that are `unmapped` and so can get no reply, the unicast `replies` that have come, and the second copies from two gateways that were `merged` away.',
    label: 'direction',
    read: ({ plane }) => plane.counters.external,
  },
  {
    name: 'grovecast_agent_frames_total',
    type: 'counter',
    help: 'Frames sent to and received from other agents, data and control.',
    label: 'direction',
    read: ({ plane }) => plane.counters.frames,
  },
  {
    name: 'grovecast_agent_frame_bytes_total',
    type: 'counter',
    help: 'Bytes of those frames, without IP and UDP headers.',
    label: 'direction',
    read: ({ plane }) => plane.counters.frameBytes,
  },
  {
    name: 'grovecast_agent_kernel_messages_total',
    type: 'counter',
    help: 'Messages handed to the kernel, toward the overlay or pods. Fewer than frames and packets when offloads work.',
    label: 'toward',
    read: ({ plane }) => plane.counters.kernelMessages,
  },
  {
    name: 'grovecast_agent_drops_total',
    type: 'counter',
    help: 'Packets, frames and joins that were dropped.',
    label: 'reason',
    read: ({ plane }) => plane.counters.drops,
  },
  {
    name: 'grovecast_agent_events_total',
    type: 'counter',
    help: 'State events.',
    label: 'type',
    read: ({ plane }) => plane.counters.events,
  },
  {
    name: 'grovecast_agent_parent_changes_total',
    type: 'counter',
    help: 'New places that this node has taken in trees.',
    label: 'cause',
    read: ({ plane }) => plane.counters.parentChanges,
  },
  {
    name: 'grovecast_agent_transit_frames_total',
    type: 'counter',
    help: 'As a gateway, frames `forwarded` and copies `reflected` for members. As a member, copies that it was `spared`. Frames that it has `detoured`, and `relayed` for others.',
    label: 'action',
    read: ({ plane }) => plane.counters.transit,
  },
  {
    name: 'grovecast_agent_redundant_frames_total',
    type: 'counter',
    help: 'Frames of groups with `redundancy: 2` whose first copy came by the `firstTree` or the `secondTree`, and later copies, which were `discarded`.',
    label: 'copy',
    read: ({ plane }) => plane.counters.merged,
  },
  {
    name: 'grovecast_agent_repair_total',
    type: 'counter',
    help: '`naksSent` and `naksReceived`, `framesResent` and their `bytesResent`, and `framesRepaired`, which came after later ones.',
    label: 'what',
    read: ({ plane }) => plane.counters.repair,
  },
  {
    name: 'grovecast_agent_gaps_total',
    type: 'counter',
    help: 'Runs of packets that were given up, in `guaranteed` layers of `Reliable` groups and in `other` ordered layers.',
    label: 'layer',
    read: ({ plane }) => plane.counters.gaps,
  },
  {
    name: 'grovecast_agent_history_bytes',
    type: 'gauge',
    help: 'What is kept for repairs.',
    read: ({ plane }) => plane.overlay?.historyBytes ?? 0,
  },
  {
    name: 'grovecast_agent_catch_ups',
    type: 'gauge',
    help: 'Receivers that are being given the past of a group with `replay`.',
    read: ({ plane }) => plane.overlay?.catchUps ?? 0,
  },
  {
    name: 'grovecast_agent_clients',
    type: 'gauge',
    help: 'Connections of the client library.',
    read: ({ plane }) => plane.ports.clients.sessions.size,
  },
  {
    name: 'grovecast_agent_internal_errors_total',
    type: 'counter',
    help: 'Exceptions that the packet loop has caught.',
    read: ({ plane }) => plane.counters.internalErrors,
  },
  {
    name: 'grovecast_agent_rate_cuts_total',
    type: 'counter',
    help: 'Times that congestion has set or lowered the limit toward another node or cluster.',
    read: ({ plane }) => plane.overlay?.congestion.cuts ?? 0,
  },
  {
    name: 'grovecast_agent_silent_parents_total',
    type: 'counter',
    help: 'Times that a parent has fallen silent under a busy stream, which was then taken from the standby parent too.',
    read: ({ plane }) => plane.overlay?.router.paths.suspicions ?? 0,
  },
  {
    name: 'grovecast_agent_lag_seconds_total',
    type: 'counter',
    help: 'Time for which work has waited for the processor: timers were late, or frames lay unread.',
    read: ({ plane }) => (plane.overlay?.lag.totalMs ?? 0) / 1_000,
  },
  {
    name: 'grovecast_agent_short_of_cpu',
    type: 'gauge',
    help: '1 once work has waited for a quarter of each of 7 of the last 10 seconds, and until that holds for fewer than 3.',
    read: ({ plane }) => Number(plane.overlay?.lag.isShortOfCpu ?? false),
  },
  {
    name: 'grovecast_agent_groups',
    type: 'gauge',
    help: 'Groups that this node may serve.',
    read: ({ plane }) => plane.ports.groups.all.length,
  },
  {
    name: 'grovecast_agent_trees',
    type: 'gauge',
    help: 'Trees that this node is on, attached or searching for a parent.',
    label: 'state',
    read: ({ plane }) => {
      const states = plane.ports.groups.all.flatMap(({ config }) => plane.overlay?.treeState(config.id) ?? []);
      const attached = states.filter((state) => state.attached).length;
      return { attached, searching: states.length - attached };
    },
  },
  {
    name: 'grovecast_agent_links',
    type: 'gauge',
    help: 'Direct paths to other nodes that are being probed, `up` or in an `outage`.',
    label: 'state',
    read: ({ plane }) => {
      const links = [...(plane.overlay?.router.links.all() ?? [])];
      const outage = links.filter(({ prober }) => prober.isOut).length;
      return { up: links.length - outage, outage };
    },
  },
  {
    name: 'grovecast_agent_narrow_links',
    type: 'gauge',
    help: "Direct paths to other nodes and clusters whose MTU is below this node's, so that long frames cross them in pieces.",
    read: ({ plane }) => {
      const sessions = [...(plane.overlay?.peering.peerClusters.values() ?? [])].flatMap(({ active }) => active ?? []);
      const links = [...(plane.overlay?.router.links.all() ?? []), ...sessions.map(({ link }) => link)];
      return links.filter(({ neighbor }) => neighbor.mtu.isNarrow).length;
    },
  },
  {
    name: 'grovecast_agent_detours',
    type: 'gauge',
    help: 'Detours that data is taking from this node.',
    read: ({ plane }) =>
      [...(plane.overlay?.router.paths.all() ?? [])]
        .flatMap(({ selectedPaths }) => selectedPaths)
        .filter(({ isInUse, detour }) => isInUse && detour).length,
  },
  {
    name: 'grovecast_agent_state_entries',
    type: 'gauge',
    help: "Entries in the overlay's tables: peers, routes, colours, children, candidates, streams and reflections.",
    read: ({ plane }) => plane.overlay?.stateEntries ?? 0,
  },
  {
    name: 'grovecast_agent_memberships',
    type: 'gauge',
    help: 'The pods and LANs that receive a group here, summed over the groups.',
    read: ({ plane }) => plane.ports.groups.all.reduce((total, { receivers }) => total + receivers.size, 0),
  },
  {
    name: 'grovecast_agent_wished_prefixes',
    type: 'gauge',
    help: 'Entries with which this node asks its neighbours for the channels of ranges.',
    read: ({ plane }) => plane.overlay?.filterPrefixes ?? 0,
  },
  {
    name: 'grovecast_agent_external_joins',
    type: 'gauge',
    help: 'Joins that this node holds on external networks.',
    read: ({ plane }) => plane.ports.gateways.all.reduce((total, { joins }) => total + joins, 0),
  },
  {
    name: 'grovecast_agent_external_mappings',
    type: 'gauge',
    help: "The pods' source ports for which this node takes replies from external networks.",
    read: ({ plane }) => plane.ports.gateways.all.reduce((total, { mappings }) => total + mappings, 0),
  },
  {
    name: 'grovecast_agent_peer_active',
    type: 'gauge',
    help: "On a gateway to other clusters, 1 while it is the one that carries a peer's data.",
    label: 'peer',
    read: ({ plane }) => byPeer(plane, ({ active }) => Number(active !== undefined)),
  },
  {
    name: 'grovecast_agent_peer_sessions',
    type: 'gauge',
    help: "Its sessions with the peer's gateways: one for each of them and each way that works.",
    label: 'peer',
    read: ({ plane }) => byPeer(plane, ({ sessions }) => sessions.confirmed.length),
  },
  {
    name: 'grovecast_agent_peer_round_trip_seconds',
    type: 'gauge',
    help: 'Of the session that carries the data, or 0.',
    label: 'peer',
    read: ({ plane }) => byPeer(plane, ({ active }) => (active?.link.prober.recentMs ?? 0) / 1_000),
  },
  {
    name: 'grovecast_agent_peer_sent_bytes_total',
    type: 'counter',
    help: "Groups' data for the peer, with repairs, before any is shed.",
    label: 'peer',
    read: ({ plane }) => byPeer(plane, ({ bytes }) => bytes.sent),
  },
  {
    name: 'grovecast_agent_peer_received_bytes_total',
    type: 'counter',
    help: "Groups' data from the peer, with repairs.",
    label: 'peer',
    read: ({ plane }) => byPeer(plane, ({ bytes }) => bytes.received),
  },
  {
    name: 'grovecast_agent_unbound_pods',
    type: 'gauge',
    help: 'Selected pods for which no veth was found.',
    read: ({ plane }) => plane.ports.binder.unboundPods.length,
  },
  {
    name: 'grovecast_agent_nats_connected',
    type: 'gauge',
    help: '1 while the agent is connected to NATS.',
    read: ({ bus }) => Number(bus.connected),
  },
];
