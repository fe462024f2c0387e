/** In the order in which they are preferred. */
export const WAY_KINDS = ['udp', 'tcp', 'relay'] as const;
export type WayKind = (typeof WAY_KINDS)[number];

/** Carries datagrams to one peering gateway of another cluster. */
export interface Way {
  readonly kind: WayKind;
  /** The far address, or for a relay the cluster in between. */
  readonly name: string;
  /** The buffer is reused on return. */
  send(datagram: Buffer, start: number, length: number): void;
  /** For a probe of the MTU, which must not be fragmented. Absent if the way takes datagrams of any length. */
  sendWhole?(datagram: Buffer, length: number): void;
  /** The far end has shown that it holds a peer's key. */
  trust?(): void;
  close?(): void;
}

/** What a peering gateway needs of its host to meet those of other clusters. */
export interface PeeringPort {
  /** The time of day. It only ranks this zone gateway among those of its own cluster. */
  clockMs(): number;
  /** Undefined if there is no way just now, as while a name is being looked up. */
  dial(kind: 'udp' | 'tcp', endpoint: string): Way | undefined;
}
