/** What one cluster's operator tells another's. Peering gateways carry it, and each replaces the last. */
import { z } from 'zod';
import { labelSelector, objectName, shortName } from '../../../crds/common.ts';
import { isBroadcast, isCatchAll } from '../../../crds/ip.ts';
import { layeringSpec } from '../../../crds/layering-policy.ts';
import { groupSpec } from '../../../crds/multicast-group.ts';
import { MAX_PEERS } from '../../../crds/peering.ts';
import { addressPool } from '../../../crds/rendezvous-point.ts';

/** So the advertisements of all peers fit one ConfigMap. Offers get what the claims of all clusters cannot need. */
export const ADVERTISEMENT_BYTES = { all: 62_000, offers: 32_000 };
export const MAX_CLAIMS = 24;

const timeMs = z.int().min(0);
const claim = z.object({ prefix: addressPool, atMs: timeMs, isHeld: z.boolean() });

/** All that one cluster claims. `revisedAtMs` rises with every change. */
export const clusterClaims = z.object({ revisedAtMs: timeMs, claims: z.array(claim).max(MAX_CLAIMS) });

const { address, ports, noticePort, delivery, replay, tree } = groupSpec.shape;

/** A peer's settings reach this cluster's agents, so they must pass the checks of its own resources. */
const offer = z.object({
  namespace: shortName,
  name: objectName,
  address: address.unwrap().refine((text) => !isCatchAll(text) && !isBroadcast(text)),
  ports,
  noticePort,
  delivery,
  replay,
  tree,
  metric: z.enum(['Latency', 'Loss', 'Throughput']).optional(),
  layers: layeringSpec.shape.layers.optional(),
  sources: labelSelector(32).optional(),
  receivers: labelSelector(32).optional(),
  /** The importer's namespaces that may have it, and what their pods may do. */
  namespaces: z.array(z.string()),
  reads: z.boolean(),
  writes: z.boolean(),
});

const advertisement = z.object({
  version: z.literal(1),
  /** One that this release cannot read costs no other. */
  offers: z.array(z.unknown()).transform((all) => all.flatMap((each) => offer.safeParse(each).data ?? [])),
  /** The sender's own claims, and those of its other peers. */
  holdings: z.array(clusterClaims.extend({ cluster: shortName })).max(MAX_PEERS + 1),
});

export type Claim = z.infer<typeof claim>;
export type ClusterClaims = z.infer<typeof clusterClaims>;
export type ExportedGroup = z.infer<typeof offer>;
export type Advertisement = z.infer<typeof advertisement>;

export function readAdvertisement(text: string): Advertisement | undefined {
  if (Buffer.byteLength(text) > ADVERTISEMENT_BYTES.all) return undefined;
  try {
    return advertisement.parse(JSON.parse(text));
  } catch {
    return undefined;
  }
}
