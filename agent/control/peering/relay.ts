import type { Host } from '../../forward/host.ts';
import type { PeeringTransport } from '../../forward/peering-transport.ts';
import { CONTROL_TRAFFIC } from '../../forward/traffic.ts';
import { MAX_FRAME_BYTES } from '../../util/constants.ts';
import { type Cursor, decoded } from '../../wire/codec.ts';
import { LAYER_OFFSET, LayerBits, OVERHEAD_BYTES, TYPE_OFFSET } from '../../wire/frame.ts';
import { address, type FarAddress, PeerType } from '../../wire/peering.ts';
import type { PeerCluster } from './peer-cluster.ts';
import type { DatagramHeader } from './secure-channel.ts';
import type { PeeringSession } from './session.ts';

const addressScratch = Buffer.alloc(1_024);
const datagramScratch = Buffer.alloc(MAX_FRAME_BYTES);

/** The relayed session has congestion control of its own, so on this one its data only waits its turn. */
function forward(session: PeeringSession, type: number, far: FarAddress, datagram: Buffer): void {
  const cursor: Cursor = { buffer: addressScratch, offset: 0 };
  address.write(cursor, far);
  const isData = datagram[TYPE_OFFSET] === PeerType.data;
  const traffic = { ...CONTROL_TRAFFIC, isData, layer: (datagram[LAYER_OFFSET] as number) & LayerBits.guaranteed };
  session.transmit({ type, group: 0, layer: 0 }, addressScratch.subarray(0, cursor.offset), datagram, traffic);
}

/** Passes the datagrams of two peers through a third. They stay encrypted with the key of those two. */
export class PeerRelay {
  readonly #host: Host;
  readonly #peerClusters: ReadonlyMap<string, PeerCluster>;
  readonly #receive: (transport: PeeringTransport, datagram: Buffer, from: PeerCluster) => void;

  constructor(
    host: Host,
    peerClusters: ReadonlyMap<string, PeerCluster>,
    receive: (transport: PeeringTransport, datagram: Buffer, from: PeerCluster) => void,
  ) {
    this.#host = host;
    this.#peerClusters = peerClusters;
    this.#receive = receive;
  }

  /** A transport to all gateways of `cluster`, through any of `via`. */
  dial(via: string, cluster: string): PeeringTransport | undefined {
    const gateways = [...(this.#peerClusters.get(via)?.sessions.direct().values() ?? [])].map(({ far }) => far);
    const [oldest] = gateways.sort((a, b) => a.sinceMs - b.sinceMs);
    return oldest && this.#transport(via, oldest.name, { cluster, gateway: '' });
  }

  handleBody({ transport, far }: PeeringSession, { type }: DatagramHeader, body: Buffer): void {
    const cursor = { buffer: body, offset: 0 };
    const target = decoded(() => address.read(cursor));
    if (!target || body.length - cursor.offset < OVERHEAD_BYTES) return this.#host.countDrop('malformedFrame');
    const datagram = datagramScratch.subarray(0, body.copy(datagramScratch, 0, cursor.offset));
    const [sender, other] = [this.#peerClusters.get(far.cluster), this.#peerClusters.get(target.cluster)];
    if (transport.kind === 'relay' || !other || other === sender || target.gateway.length > 253)
      return this.#host.countDrop('noRoute');
    if (type === PeerType.relayed) {
      if (!other.settings.via.includes(far.cluster)) return this.#host.countDrop('forbidden');
      return this.#receive(this.#transport(far.cluster, far.name, target), datagram, other);
    }
    if (!sender?.settings.transit || !other.settings.transit) return this.#host.countDrop('forbidden');
    for (const [name, session] of other.sessions.direct()) {
      if (target.gateway !== '' && target.gateway !== name) continue;
      if (datagram[TYPE_OFFSET] === PeerType.data) this.#host.count('relayed');
      forward(session, PeerType.relayed, { cluster: far.cluster, gateway: far.name }, datagram);
    }
  }

  #transport(via: string, hop: string, far: FarAddress): PeeringTransport {
    const send = (datagram: Buffer, start: number, length: number): void => {
      const session = this.#peerClusters.get(via)?.sessions.direct().get(hop);
      if (session) forward(session, PeerType.onward, far, datagram.subarray(start, start + length));
    };
    return { kind: 'relay', name: via, send };
  }
}
