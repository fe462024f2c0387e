import { hasStatus, type KubeClient, type KubeObject, pathOf } from '../../operator/kube/client.ts';
import { ANSWER_TIMEOUT_MS } from './operator-client.ts';

export const USUAL_NAMESPACE = 'grovecast-system';

export interface InstalledPod extends KubeObject {
  spec: { nodeName?: string; containers: { ports?: { name?: string; containerPort: number }[] }[] };
  status?: { conditions?: { type: string; status: string }[] };
}

export function isReady({ metadata, status }: InstalledPod): boolean {
  return (
    !metadata.deletionTimestamp &&
    (status?.conditions?.some((each) => each.type === 'Ready' && each.status === 'True') ?? false)
  );
}

/** Lists in `namespace`. Without one it lists in all, or in `otherwise` if the user may not. */
export async function listIn<T>(
  client: KubeClient,
  pathIn: (namespace?: string) => string,
  where: { namespace: string | undefined; otherwise: string },
  query: Record<string, string | undefined> = {},
): Promise<T[]> {
  const list = async (namespace?: string): Promise<T[]> =>
    (await client.call<{ items: T[] }>('GET', pathIn(namespace), { query, timeoutMs: ANSWER_TIMEOUT_MS })).items;
  return list(where.namespace).catch((error: unknown) => {
    if (where.namespace === undefined && hasStatus(error, 403)) return list(where.otherwise);
    throw error;
  });
}

export function findPods(
  client: KubeClient,
  component: string,
  namespace: string | undefined,
): Promise<InstalledPod[]> {
  const labelSelector = `app.kubernetes.io/name=grovecast,app.kubernetes.io/component=${component}`;
  return listIn(client, (each) => pathOf('Pod', each), { namespace, otherwise: USUAL_NAMESPACE }, { labelSelector });
}
