/** This folder carries groups between clusters. In it, a gateway is always a peering gateway. */
import type { PeeringTransport } from '../../forward/peering-transport.ts';
import { PEERING } from '../../util/constants.ts';
import type { Peer } from '../../wire/contact.ts';
import { groupOf, OVERHEAD_BYTES, streamIdOf, TYPE_OFFSET, WIRE_VERSION } from '../../wire/frame.ts';
import { directionOf, PeerType } from '../../wire/peering.ts';
import type { RouterContext } from '../router/context.ts';
import type { DialTarget } from './dialer.ts';
import type { PeeringGateway } from './handshake.ts';
import { PeerCluster, type PeerClusterOwner, type PeerClusterSettings } from './peer-cluster.ts';
import { PeerRelay } from './relay.ts';
import type { PeeringSession } from './session.ts';

export interface PeeringSettings {
  cluster: string;
  /** The longest datagram that reaches the peers unfragmented. */
  datagramBytes: number;
  peers: PeerClusterSettings[];
  /** This cluster's other gateways. */
  siblings: Peer[];
}

/** This node as a peering gateway. It does nothing unless it is configured as one. */
export class Peering {
  readonly peerClusters = new Map<string, PeerCluster>();
  readonly #context: RouterContext;
  readonly #owner: PeerClusterOwner;
  readonly #relay: PeerRelay;
  readonly #sessions = new Map<number, PeeringSession>();
  #byDirection = new Map<number, PeerCluster>();
  readonly #pending = new Set<PeeringSession>();
  #self: PeeringGateway | undefined;
  #datagramBytes = 0;
  #siblings: Peer[] = [];

  constructor(context: RouterContext, node: Pick<PeerClusterOwner, 'borderOf' | 'isAble'>) {
    this.#context = context;
    this.#relay = new PeerRelay(context.host, this.peerClusters, (transport, datagram, from) =>
      this.handleDatagram(transport, datagram, 0, datagram.length, from),
    );
    this.#owner = {
      ...node,
      datagramBytes: ({ kind }) => (kind === 'tcp' ? PEERING.streamRecordBytes : this.#datagramBytes),
      onPending: (session) => void this.#pending.add(session),
      onOpen: (session) => void this.#sessions.set(session.id, session),
      onClose: (session) => void this.#sessions.delete(session.id),
      onRelay: (session, header, body) => this.#relay.handleBody(session, header, body),
    };
  }

  get size(): number {
    return this.#sessions.size;
  }

  /** Call after the groups have been configured. */
  configure(settings: PeeringSettings | undefined): void {
    const { peeringPort } = this.#context.host;
    const { cluster = '', datagramBytes = 0, peers = [], siblings = [] } = (peeringPort && settings) ?? {};
    this.#siblings = siblings;
    for (const [name, peerCluster] of this.peerClusters) {
      const secret = peers.find((peer) => peer.name === name)?.secret;
      if (cluster === this.#self?.cluster && secret?.equals(peerCluster.settings.secret)) continue;
      peerCluster.close();
      this.peerClusters.delete(name);
    }
    if (cluster !== this.#self?.cluster)
      this.#self = { cluster, name: this.#context.self.name, sinceMs: peeringPort?.clockMs() ?? 0 };
    this.#datagramBytes = datagramBytes || this.#datagramBytes;
    for (const peer of peers) {
      const peerCluster =
        this.peerClusters.get(peer.name) ?? new PeerCluster(this.#context, this.#self, peer, this.#owner);
      this.peerClusters.set(peer.name, peerCluster);
      peerCluster.configure(peer);
      peerCluster.sessions.dialer.routes = this.#routesTo(peer);
    }
    this.#byDirection = new Map(
      [...this.peerClusters].map(([name, peerCluster]) => [directionOf(name, cluster), peerCluster]),
    );
  }

  /** `sender` is the peer that a relay says it is from. */
  handleDatagram(
    transport: PeeringTransport,
    datagram: Buffer,
    start: number,
    length: number,
    sender?: PeerCluster,
  ): void {
    const { host } = this.#context;
    if (length > 0 && datagram[start] !== WIRE_VERSION) return host.countDrop('unknownVersion');
    if (length < OVERHEAD_BYTES) return host.countDrop('malformedFrame');
    if (datagram[start + TYPE_OFFSET] === PeerType.hello) {
      const peerCluster = this.#byDirection.get(groupOf(datagram, start));
      if (peerCluster && peerCluster === (sender ?? peerCluster))
        return peerCluster.sessions.handleHello(transport, datagram, start, length);
      return host.countDrop('unknownPeer');
    }
    const session = this.#sessions.get(streamIdOf(datagram, start));
    if (session) session.handleDatagram(transport, datagram, start, length);
    else host.countDrop('unknownPeer');
  }

  /** A TCP connection has ended. */
  handleClosed(transport: PeeringTransport): void {
    for (const { sessions } of this.peerClusters.values())
      sessions.endAll((session) => session.transport === transport);
  }

  handleTick(refresh: boolean): void {
    for (const [peer, peerCluster] of this.peerClusters) {
      peerCluster.handleTick(refresh);
      const { rank } = peerCluster.election;
      if (refresh && rank)
        for (const sibling of this.#siblings) this.#context.control.send(sibling, { type: 'carrying', peer, rank });
    }
  }

  flush(): void {
    if (this.#pending.size === 0) return;
    for (const session of this.#pending) if (this.#sessions.has(session.id)) session.flush();
    for (const session of this.#pending)
      if (!this.#sessions.has(session.id) || session.link.neighbor.queue.bytes === 0) this.#pending.delete(session);
  }

  #routesTo({ name, endpoints, via }: PeerClusterSettings): DialTarget[] {
    const { peeringPort } = this.#context.host;
    return [
      ...endpoints.flatMap((endpoint) =>
        (['udp', 'tcp'] as const).map((kind) => ({
          key: `${kind} ${endpoint}`,
          kind,
          open: () => peeringPort?.dial(kind, endpoint),
        })),
      ),
      ...via.map((cluster) => ({
        key: `relay ${cluster}`,
        kind: 'relay' as const,
        open: () => this.#relay.dial(cluster, name),
      })),
    ];
  }
}
