import { DEFAULT_NAME } from '../../crds/common.ts';
import type { FleetSpec } from '../../crds/overlay-fleet.ts';
import { KubeClient, pathOf } from '../../operator/kube/client.ts';
import { parseManifest } from '../../operator/manifests/parse.ts';
import { messageOf, UserError } from '../../runtime/errors.ts';
import { findPods, USUAL_NAMESPACE } from '../inspect/installed-pods.ts';
import { readFiles } from '../manifests/files.ts';

export interface FleetFlags {
  fleet?: string;
  kubeconfig?: string;
  context?: string;
  operatorNamespace?: string;
}

export interface WrittenFleet {
  metadata?: { labels?: Record<string, string>; annotations?: Record<string, string> };
  spec?: Partial<FleetSpec>;
}

export interface InstalledFleet {
  /** Empty if there is no OverlayFleet yet. */
  fleet: WrittenFleet;
  namespace: string;
}

async function fromFiles(path: string): Promise<WrittenFleet> {
  const manifests = (await readFiles(path)).map(([name, bytes]) => parseManifest(name, bytes));
  const [problem] = manifests.flatMap(({ problems }) => problems);
  if (problem) throw new UserError(problem);
  const fleets = manifests.flatMap(({ entries }) => entries.get(`OverlayFleet ${DEFAULT_NAME}`)?.written ?? []);
  if (fleets.length > 1) throw new UserError(`${path} declares the OverlayFleet ${fleets.length} times`);
  if (!fleets[0])
    console.error(
      `Note: ${path} holds no OverlayFleet, so the one that is printed is new and would replace any other.`,
    );
  return fleets[0] ?? {};
}

/** What is printed replaces the OverlayFleet, so it must begin with all that that has. */
export async function readInstalledFleet(flags: FleetFlags): Promise<InstalledFleet> {
  const { fleet, operatorNamespace } = flags;
  if (fleet !== undefined) return { fleet: await fromFiles(fleet), namespace: operatorNamespace ?? USUAL_NAMESPACE };
  try {
    const client = new KubeClient(flags);
    const namespace = operatorNamespace ?? (await findPods(client, 'operator', undefined))[0]?.metadata.namespace;
    if (!namespace) throw new Error('found no operator pod; install Grovecast first, or pass --operator-namespace');
    return {
      fleet: (await client.find<WrittenFleet>(pathOf('OverlayFleet', undefined, DEFAULT_NAME))) ?? {},
      namespace,
    };
  } catch (error) {
    throw new UserError(`cannot read the OverlayFleet (--fleet takes it from a file): ${messageOf(error)}`);
  }
}
