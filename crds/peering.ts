import { z } from 'zod';
import { objectName, shortName, stringMap } from './common.ts';
import { namespaceList } from './external-network.ts';
import { addressPool } from './rendezvous-point.ts';
import { distinct, matching, notMatching, withRules } from './rules.ts';

export const PEERING_PORT = 7475;
export const MAX_PEERS = 16;
/** Each of them is on the tree of every group that is exported or imported. */
export const MAX_PEERING_GATEWAYS = 3;
export const PEER_SECRET_TYPE = 'grovecast.io/peer';
export const PEER_KEY_BYTES = 32;

const PORT = '([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])';

export const peerKey = z
  .string()
  .regex(
    /^[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=$/,
    `must be ${PEER_KEY_BYTES} bytes in base64, as "grovecast peer invite" makes it`,
  );

export const endpoint = withRules(
  z.string().max(260),
  matching(
    `^([a-zA-Z0-9]([-a-zA-Z0-9.]*[a-zA-Z0-9.])?|\\[[0-9a-fA-F]*:[0-9a-fA-F:.]+\\])(:${PORT})?$`,
    'must be a host with or without a port, such as gw.example.com, 203.0.113.7:7475 or [2001:db8::7]',
  ),
  notMatching('^(0[.]0[.]0[.]0|\\[::\\])(:.*)?$', 'must be an address that the other cluster can be reached at'),
);

export const peering = z.strictObject({
  name: shortName.describe('What its peers call this cluster.'),
  nodeSelector: stringMap
    .optional()
    .describe(
      `The labels of the nodes that may meet peers. The first ${MAX_PEERING_GATEWAYS} by name do. Omitted: any node.`,
    ),
  port: z.int().min(1024).max(65535).default(PEERING_PORT).describe('The UDP and TCP port on which they listen.'),
  mtu: z
    .int()
    .min(576)
    .max(9216)
    .optional()
    .describe(
      "The least MTU on the way to any peer and between its nodes. Omitted: that between this cluster's, up to 1460.",
    ),
  sharedRange: addressPool
    .default('239.193.0.0/16')
    .describe('The range in which this cluster and its peers claim pools for exported groups.'),
  claimSeconds: z
    .int()
    .min(1)
    .max(3600)
    .default(10)
    .describe('How long a claim waits for a collision before it is used.'),
});

const peer = z.strictObject({
  name: shortName.describe("That cluster's `peering.name`."),
  secret: objectName
    .optional()
    .describe("The Secret with the key, in the operator's namespace. Omitted: `grovecast-peer-` and the name."),
  endpoints: z
    .array(endpoint)
    .max(8)
    .optional()
    .describe(`Where its gateways are, as \`HOST\` or \`HOST:PORT\` (default ${PEERING_PORT}). Omitted: it must call.`),
  namespaces: namespaceList
    .optional()
    .describe("This cluster's namespaces that may export to it and import from it. Omitted: all."),
  via: z
    .array(shortName)
    .max(4)
    .optional()
    .describe('The peers through which it may be reached while no direct way works. Omitted: none.'),
  transit: z
    .boolean()
    .optional()
    .describe('Whether this cluster relays between it and the other peers that have this. Omitted: false.'),
});

export const peers = withRules(z.array(peer).max(MAX_PEERS), distinct('name', 'names must differ'));

export const groupExports = withRules(
  z
    .array(
      z.strictObject({
        cluster: shortName.describe("The name of one of the OverlayFleet's `peers`."),
        namespaces: z
          .array(z.string().min(1).max(63))
          .min(1)
          .max(64)
          .optional()
          .describe("That cluster's namespaces that may import it. Omitted: the one with this namespace's name."),
        access: z
          .enum(['Read', 'Write', 'ReadWrite'])
          .optional()
          .describe('Whether pods there may join, send, or both. Omitted: `Read`.'),
      }),
    )
    .max(MAX_PEERS),
  distinct('cluster', 'clusters must differ'),
);

export const peerStatus = z.object({
  name: z.string().describe("The peer's name."),
  state: z.string().describe('`Up`, `Relayed` or `Down`.'),
  way: z.string().optional().describe('`UDP`, `TCP`, or `via` and the peer that relays.'),
  roundTripMs: z.number().optional().describe('Between the two gateways, restated when it has moved by 15%.'),
  gateway: z.string().optional().describe('The node of this cluster that carries the data.'),
  exports: z.int().describe('Groups that are exported to it.'),
  imports: z.int().describe('Groups that are imported from it.'),
  message: z.string().optional().describe('What is wrong.'),
});

export const poolStatus = z.object({
  prefix: z.string().describe('The addresses.'),
  state: z.string().describe('`Claimed` while it waits for a collision, and then `Held`.'),
});

export type PeeringSpec = z.infer<typeof peering>;
export type PeerSpec = z.infer<typeof peer>;
export type PeerStatus = z.infer<typeof peerStatus>;
export type PoolStatus = z.infer<typeof poolStatus>;

export const secretNameOf = ({ name, secret }: PeerSpec): string => secret ?? `grovecast-peer-${name}`;
