/** This folder holds `grovecast peer`, which sets up the peering of two clusters. */

import { randomBytes } from 'node:crypto';
import { dirname, resolve } from 'node:path';
import { stringify } from 'yaml';
import type { z } from 'zod';
import { API_VERSION, DEFAULT_NAME, shortName } from '../../crds/common.ts';
import {
  endpoint,
  PEER_KEY_BYTES,
  PEER_SECRET_TYPE,
  PEERING_PORT,
  type PeeringSpec,
  type PeerSpec,
  peering,
  secretNameOf,
} from '../../crds/peering.ts';
import { describeFieldErrors, readObject } from '../../operator/manifests/read-object.ts';
import { UserError } from '../../runtime/errors.ts';
import { type FleetFlags, type InstalledFleet, readInstalledFleet } from './installed-fleet.ts';
import { readInvitation, writeInvitation } from './invitation.ts';

interface AcceptFlags extends FleetFlags {
  nodeSelector?: Record<string, string>;
}

interface InviteFlags extends AcceptFlags {
  name?: string;
  endpoint?: string[];
  peerEndpoint?: string[];
  out?: string;
}

const LAST_APPLIED = 'kubectl.kubernetes.io/last-applied-configuration';

function check(what: string, form: z.ZodType, values: string[]): void {
  for (const value of values) {
    const [issue] = form.safeParse(value).error?.issues ?? [];
    if (issue) throw new UserError(`${what} ${JSON.stringify(value)} ${issue.message}`);
  }
}

/** The Secret, and the whole OverlayFleet with the peer in it. What the fleet already says of either stays. */
function manifestsFor(
  { fleet, namespace }: InstalledFleet,
  own: Partial<PeeringSpec>,
  given: PeerSpec,
  key: string,
): string {
  const { metadata: { labels, annotations: { [LAST_APPLIED]: _, ...annotations } = {} } = {}, spec = {} } = fleet;
  const { peers = [] } = spec;
  const old = peers.find(({ name }) => name === given.name);
  const peer = { ...old, name: given.name, ...(given.endpoints?.length ? { endpoints: given.endpoints } : {}) };
  const next = {
    apiVersion: API_VERSION,
    kind: 'OverlayFleet',
    metadata: {
      name: DEFAULT_NAME,
      labels,
      annotations: Object.keys(annotations).length > 0 ? annotations : undefined,
    },
    spec: {
      ...spec,
      peering: { ...spec.peering, ...own },
      peers: old ? peers.map((each) => (each === old ? peer : each)) : [...peers, peer],
    },
  };
  const reading = readObject('OverlayFleet', next);
  if ('errors' in reading)
    throw new UserError(`the OverlayFleet would be invalid: ${describeFieldErrors(reading.errors)}`);
  if (old)
    console.error(
      `${peer.name} is a peer already. Its link is down from when one cluster has the new key until both have.`,
    );
  const secret = {
    apiVersion: 'v1',
    kind: 'Secret',
    metadata: { name: secretNameOf(peer), namespace },
    type: PEER_SECRET_TYPE,
    stringData: { version: '1', key },
  };
  // kubectl reads YAML 1.1, in which a bare `on` or `no` is not a string.
  return [secret, next]
    .map((object) => stringify(object, { version: '1.1', aliasDuplicateObjects: false }))
    .join('---\n');
}

export async function invite(peer: string, flags: InviteFlags): Promise<void> {
  const { endpoint: own = [], peerEndpoint = [], nodeSelector, out = `invitation-${peer}.yaml` } = flags;
  check('the name', shortName, [peer, flags.name ?? peer]);
  check('the endpoint', endpoint, [...own, ...peerEndpoint]);
  if (own.length + peerEndpoint.length === 0)
    throw new UserError('one cluster must be able to call the other: pass --endpoint, --peer-endpoint or both');
  if (own.length > 8) throw new UserError('--endpoint may be given 8 times at most');
  if (flags.fleet !== undefined && resolve(flags.fleet) === dirname(resolve(out)))
    throw new UserError(
      'the invitation holds a key, and is no manifest: name a place outside the --fleet folder with --out',
    );
  const installed = await readInstalledFleet(flags);
  const known = installed.fleet.spec?.peering;
  const name = flags.name ?? known?.name;
  if (!name) throw new UserError('this cluster has no name yet: pass --name');
  if (known && known.name !== name)
    throw new UserError(`this cluster is named ${known.name}, and its peers know it so; omit --name`);

  const key = randomBytes(PEER_KEY_BYTES).toString('base64');
  const manifests = manifestsFor(
    installed,
    { name, ...(nodeSelector && { nodeSelector }) },
    { name: peer, endpoints: peerEndpoint },
    key,
  );
  const { port, sharedRange } = peering.parse({ ...known, name });
  const endpoints = own.map((each) => (port === PEERING_PORT || /:\d+$/.test(each) ? each : `${each}:${port}`));
  writeInvitation(out, { grovecastInvitation: 1, from: name, to: peer, endpoints, sharedRange, key });
  process.stdout.write(manifests);
  console.error(
    `Apply this to ${name}. Then give ${out} to the administrator of ${peer}, for "kubectl grovecast peer accept".`,
  );
}

export async function accept(path: string, flags: AcceptFlags): Promise<void> {
  const { from, to, endpoints, sharedRange, key } = await readInvitation(path);
  const installed = await readInstalledFleet(flags);
  const known = installed.fleet.spec?.peering;
  if (known && known.name !== to)
    throw new UserError(
      `the invitation is for the cluster ${to}, and this one is ${known.name}; check the context, or ask for another`,
    );
  const ownRange = known && peering.parse(known).sharedRange;
  if (ownRange && ownRange !== sharedRange)
    console.error(`Note: ${from} claims addresses in ${sharedRange}, and this cluster in ${ownRange}.`);
  const { nodeSelector } = flags;
  const own = { name: to, sharedRange: ownRange ?? sharedRange, ...(nodeSelector && { nodeSelector }) };
  process.stdout.write(manifestsFor(installed, own, { name: from, endpoints }, key));
  console.error(`Apply this to ${to}, and delete the invitation. "kubectl grovecast status" shows the link.`);
}
