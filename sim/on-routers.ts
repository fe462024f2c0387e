import type { ListedGroup } from '../agent/control/group/groups.ts';
import { DEFAULT_PREFERENCE } from '../agent/control/paths/selected-path.ts';
import { type OverlaySettings, qosOf } from '../agent/control/settings.ts';
import type { Routes } from '../agent/control/transit/routes.ts';
import { ENVELOPE_BYTES } from '../agent/forward/envelopes.ts';
import { type Contact, nodeId } from '../agent/wire/contact.ts';
import { Willingness } from '../agent/wire/messages.ts';
import { type AccessLink, DATAGRAM_BYTES, type Deployment, linesFor } from './deployment.ts';
import { chooseEnabled } from './enabled.ts';
import { Graph } from './graph.ts';
import { Network } from './network.ts';
import type { Random } from './random.ts';
import type { Edge } from './topology.ts';
import { behindLines } from './underlay.ts';

export interface RouterOptions {
  members: number | undefined;
  access: AccessLink;
  enabled: string;
  painting: boolean;
  reflection: boolean;
  maxFanout: number;
  refinement: boolean;
  sourceJoins: 'first' | 'last';
}

const HOST_DELAY_MS = 1;
/** A router is not short of capacity, as a node that serves as a zone gateway is. */
const ROUTER_MAX_COPIES = 1_024;
const GROUP = 1;
const SECRET = Buffer.alloc(32);

const peerOf = (name: string): Contact => ({ name, id: nodeId(name), endpoint: name, location: [] });

/**
 * Jannotti's setting. Each member is a host at a router, and the first to join is the rendezvous. Each enabled router on a
 * member's way there is the zone gateway of the domain behind it, and an edge passes through those on its shortest path.
 */
export function deployOnRouters(edges: Edge[], options: RouterOptions, random: Random): Deployment {
  const { painting, reflection, maxFanout, refinement } = options;
  const graph = new Graph(edges);
  const routers = random.shuffled(graph.routers);
  const homes = new Map<string, string>();
  for (let index = 0; index < (options.members ?? routers.length); index++) {
    const router = routers[index % routers.length] as string;
    let name = `${router}.h${Math.floor(index / routers.length) + 1}`;
    while (graph.degreeOf(name) > 0) name += '_';
    homes.set(name, router);
  }
  const members = [...homes.keys()];
  const rendezvous = members[0] as string;
  const source = options.sourceJoins === 'first' ? rendezvous : (members.at(-1) as string);
  const homeOf = (name: string): string => homes.get(name) ?? name;
  const routersBetween = (from: string, to: string): string[] =>
    from === to
      ? []
      : [...(homes.has(from) ? [homeOf(from)] : []), ...graph.path(homeOf(from), homeOf(to)).map((link) => link.to)];

  const lines = linesFor(members, source, HOST_DELAY_MS, options.access, random);
  const network = new Network(
    behindLines(lines, (from, to) => graph.path(homeOf(from), homeOf(to))),
    random,
  );
  const ways = members.map((member) => routersBetween(member, source));
  const enabled = chooseEnabled(painting || reflection ? options.enabled : 'none', graph, ways, random);

  const routesAt = (name: string): Routes => ({
    nextHops: (_group, to) =>
      routersBetween(name, to.name)
        .filter((router) => enabled.has(router))
        .slice(0, 2)
        .map(peerOf),
    exitFor: (_group, to) => routersBetween(name, to.name)[0] ?? to.name,
  });
  for (const name of [...enabled, ...members]) {
    const isMember = homes.has(name);
    const gateways =
      isMember && painting ? routersBetween(name, rendezvous).filter((router) => enabled.has(router)) : [];
    const transit =
      reflection && enabled.size > 0 ? { routes: routesAt(name), maxCopies: ROUTER_MAX_COPIES } : undefined;
    const ofGroup: ListedGroup['settings'] = () => ({
      tenant: 1,
      keys: [{ epoch: 0, secret: SECRET }],
      maxFanout,
      willingness: Willingness.full,
      refinement,
      qos: qosOf({}),
      rangeBits: 0,
      mayLeak: false,
      preference: DEFAULT_PREFERENCE,
      levels: [...gateways, rendezvous].map((router, index) => ({
        depth: gateways.length - index,
        routers: [peerOf(router)],
      })),
      isAtBorder: false,
      frameBytes: DATAGRAM_BYTES - (transit ? ENVELOPE_BYTES : 0),
    });
    const settings: OverlaySettings = {
      frameBytes: DATAGRAM_BYTES,
      transit,
      survey: [],
      relays: { neighbors: [], outsiders: [], ofPolicies: [] },
      policyAttributes: [],
      groups: isMember ? [{ id: GROUP, config: options, basis: '', settings: ofGroup }] : [],
    };
    network.launch({ name, location: gateways.toReversed(), controlSecret: SECRET });
    network.act(name, (overlay) => overlay.configure(settings));
  }
  return {
    network,
    group: GROUP,
    members,
    source,
    describe: (member) => ({ router: homeOf(member) }),
    posts: () => ({ rendezvous: [rendezvous], gateways: [...enabled].sort() }),
  };
}
