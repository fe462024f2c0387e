import { bytesOf } from '../wire/ip/address.ts';
import { type Interfaces, RouteAttribute, RT_TABLE_MAIN, RTMSG_BYTES } from './interfaces.ts';
import { attribute, Family, Flag, int32, message, Netlink, nested, text } from './netlink.ts';
import { AF_INET } from './socket-address.ts';

const Command = {
  newLink: 16,
  deleteLink: 17,
  setLink: 19,
  newAddress: 20,
  newRoute: 24,
  deleteRoute: 25,
};
const LinkAttribute = { name: 3, mtu: 4, info: 18, perFamily: 26 };
const IFF_UP = 1;
const RTPROT_STATIC = 4;
const RT_SCOPE_LINK = 253;
const RTN_UNICAST = 1;
const [IPV4_DEVCONF_RP_FILTER, IPV4_DEVCONF_ACCEPT_LOCAL, LOOSE] = [8, 23, 2];

export interface Ipv4Route {
  first: Buffer;
  prefixLength: number;
}

const number = (type: number, value: number): Buffer => attribute(type, int32(value));

const keyOf = ({ first, prefixLength }: Ipv4Route, source: Buffer): string =>
  `${first.join('.')}/${prefixLength} ${source.join('.')}`;
const without = (routes: Map<string, Ipv4Route>, others: Map<string, Ipv4Route>): Ipv4Route[] =>
  [...routes].flatMap(([key, each]) => (others.has(key) ? [] : [each]));

function linkNamed(name: string, flags = 0): Buffer[] {
  const header = Buffer.alloc(16);
  header.writeUInt32LE(flags, 8);
  header.writeUInt32LE(flags, 12);
  return [header, text(LinkAttribute.name, name)];
}

function route(
  command: number,
  flags: number,
  index: number,
  { first, prefixLength }: Ipv4Route,
  ...more: Buffer[]
): Buffer {
  const header = Buffer.alloc(RTMSG_BYTES);
  header.set([AF_INET, prefixLength, 0, 0, RT_TABLE_MAIN, RTPROT_STATIC, RT_SCOPE_LINK, RTN_UNICAST]);
  return message(command, flags, [
    header,
    attribute(RouteAttribute.destination, first),
    number(RouteAttribute.outputInterface, index),
    ...more,
  ]);
}

/** Two joined interfaces in this network namespace, and IPv4 routes into the near one. Removing the pair removes its routes. */
export class VethPair {
  readonly #near: string;
  readonly #far: string;

  constructor(near: string, far: string) {
    this.#near = near;
    this.#far = far;
  }

  /** Makes what is missing, and removes other routes into it. What is sent by the routes comes from `source`. */
  install(
    interfaces: Pick<Interfaces, 'list' | 'routesInto'>,
    { address, source, mtu }: { address: Buffer; source: Buffer; mtu: number },
    routes: Ipv4Route[],
  ): void {
    const find = (): number | undefined => interfaces.list().find(({ name }) => name === this.#near)?.index;
    if (find() === undefined) {
      const peer = nested(2, [attribute(1, Buffer.concat(linkNamed(this.#far)))]);
      const info = nested(LinkAttribute.info, [text(1, 'veth'), peer]);
      this.#request('create', [message(Command.newLink, Flag.create, [...linkNamed(this.#near), info])]);
    }
    const index = find() ?? 0;
    // The sources of what comes in are reached by other interfaces, or are the node's own.
    const loose = nested(LinkAttribute.perFamily, [
      nested(AF_INET, [nested(1, [number(IPV4_DEVCONF_RP_FILTER, LOOSE), number(IPV4_DEVCONF_ACCEPT_LOCAL, 1)])]),
    ]);
    const addressHeader = Buffer.concat([Buffer.of(AF_INET, 32, 0, RT_SCOPE_LINK), int32(index)]);
    const present = new Map<string, Ipv4Route>();
    for (const old of interfaces.routesInto(index)) {
      const each = { first: bytesOf(old.first), prefixLength: old.prefixLength };
      if (typeof old.first === 'number') present.set(keyOf(each, bytesOf(old.source ?? 0)), each);
    }
    const wanted = new Map(routes.map((each) => [keyOf(each, source), each]));
    this.#request('configure', [
      message(Command.setLink, 0, [...linkNamed(this.#far, IFF_UP), number(LinkAttribute.mtu, mtu)]),
      message(Command.setLink, 0, [...linkNamed(this.#near, IFF_UP), number(LinkAttribute.mtu, mtu), loose]),
      message(Command.newAddress, Flag.create | Flag.replace, [addressHeader, attribute(2, address)]),
      ...without(present, wanted).map((old) => route(Command.deleteRoute, 0, index, old)),
      // A new route goes before another's for the same prefix, which is in force again when the pair has gone.
      ...without(wanted, present).map((each) =>
        route(Command.newRoute, Flag.create, index, each, attribute(RouteAttribute.preferredSource, source)),
      ),
    ]);
  }

  remove(): void {
    this.#request('remove', [message(Command.deleteLink, 0, linkNamed(this.#near))]);
  }

  #request(action: string, messages: Buffer[]): Buffer[] {
    const netlink = new Netlink(Family.route);
    try {
      return netlink.request(`${action} the interface ${this.#near}`, messages);
    } finally {
      netlink.close();
    }
  }
}
