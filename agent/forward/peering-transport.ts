/** In the order in which they are preferred. */
export const TRANSPORT_KINDS = ['udp', 'tcp', 'relay'] as const;
export type PeeringTransportKind = (typeof TRANSPORT_KINDS)[number];

/** Carries datagrams to one peering gateway of another cluster. */
export interface PeeringTransport {
  readonly kind: PeeringTransportKind;
  /** The far address, or for a relay the cluster in between. */
  readonly name: string;
  /** The buffer is reused on return. */
  send(datagram: Buffer, start: number, length: number): void;
  /** For a probe of the MTU, which must not be fragmented. Absent if the transport takes datagrams of any length. */
  sendWhole?(datagram: Buffer, length: number): void;
  /** The far end has shown that it holds a peer's key. */
  trust?(): void;
  close?(): void;
}

/** What a peering gateway needs of its host to meet those of other clusters. */
export interface PeeringPort {
  /** The time of day. It only ranks this zone gateway among those of its own cluster. */
  clockMs(): number;
  /** Undefined if there is none just now, as while a name is being looked up. */
  dial(kind: 'udp' | 'tcp', endpoint: string): PeeringTransport | undefined;
}
