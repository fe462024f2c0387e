/** Where an agent listens. Control and forwarding only compare these. */
export type Endpoint = string;

/** Enough to send an agent a message. */
export interface Peer {
  id: number;
  endpoint: Endpoint;
}

export interface NamedPeer extends Peer {
  name: string;
}

export interface Contact extends NamedPeer {
  /** The domains that hold the node, widest first: its region, then its zone. */
  location: string[];
}

function mix(value: number): number {
  let hash = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return (hash ^ (hash >>> 16)) >>> 0;
}

/** A 48-bit stand-in for a node's name. It is part of the wire format. */
export function nodeId(name: string): number {
  let low = 0x9e3779b9;
  let high = 0x7f4a7c15;
  for (let index = 0; index < name.length; index++) {
    low = mix(low ^ name.charCodeAt(index));
    high = mix(high + low);
  }
  return (high >>> 16) * 2 ** 32 + low;
}

/** A 32-bit stand-in for a text. It is never 0, which is left to mean none. */
export function digestOf(text: string): number {
  return (nodeId(text) % (2 ** 32 - 1)) + 1;
}

/** Stand-ins for the node's region and zone, as in routes. */
export function domainsOf({ location }: Pick<Contact, 'location'>): number[] {
  return location.map((_, index) => nodeId(JSON.stringify(location.slice(0, index + 1))));
}

/** The order in which a group tries routers: the same on every node, and spread evenly over groups. */
export function rankFor<P extends Peer>(group: number, routers: readonly P[]): P[] {
  const weight = ({ id }: Peer): number => mix(mix(group) ^ id);
  return routers.toSorted((a, b) => weight(b) - weight(a) || a.id - b.id);
}

/** How many domains two nodes share: 0 across regions, 1 within a region, 2 within a zone. */
export function closeness(a: Contact, b: Contact): number {
  const firstDifference = a.location.findIndex((domain, depth) => domain !== b.location[depth]);
  return firstDifference === -1 ? a.location.length : firstDifference;
}
