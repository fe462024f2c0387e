import { randomBytes } from 'node:crypto';
import { ROOT_SECRET_BYTES } from '../plan/inputs/derive.ts';
import type { KubeClient } from './client.ts';
import { type Data, OwnObject } from './own-object.ts';

/** One Helm release: where the operator's own objects live, and how they are named. */
export interface Installation {
  namespace: string;
  name: string;
}

export const OWN_LABELS = {
  'app.kubernetes.io/name': 'grovecast',
  'app.kubernetes.io/managed-by': 'grovecast-operator',
};

export interface OwnedMetadata {
  name: string;
  labels: Record<string, string>;
  ownerReferences?: object[];
}

/**
 * What the operator creates belongs to its Deployment, so that Kubernetes removes it on uninstall without any finalizer.
 * An operator that runs outside the cluster has no Deployment, and its objects have no owner.
 */
export async function ownedMetadata(
  client: KubeClient,
  { namespace, name }: Installation,
  suffix: string,
): Promise<OwnedMetadata> {
  const owner = await client.find(`/apis/apps/v1/namespaces/${namespace}/deployments/${name}-operator`);
  if (owner?.metadata.deletionTimestamp || (!owner && process.env.POD_NAME)) {
    throw new Error(`the Deployment ${name}-operator is gone or being deleted`);
  }
  const reference = owner && {
    apiVersion: 'apps/v1',
    kind: 'Deployment',
    name: owner.metadata.name,
    uid: owner.metadata.uid,
  };
  return {
    name: `${name}-${suffix}`,
    labels: OWN_LABELS,
    ...(reference && { ownerReferences: [reference] }),
  };
}

export function ownObject(
  client: KubeClient,
  installation: Installation,
  plural: 'secrets' | 'configmaps',
  suffix: string,
  onChange?: (data: Data | undefined) => void,
): OwnObject {
  const place = { plural, namespace: installation.namespace, name: `${installation.name}-${suffix}` };
  return new OwnObject(client, place, () => ownedMetadata(client, installation, suffix), onChange);
}

interface Secret {
  data?: { version?: string; root?: string };
}

/** Reads the secret from which all keys are derived, or creates it. Of two replicas that try at once, one must try again. */
export async function loadRootSecret(client: KubeClient, installation: Installation): Promise<Buffer> {
  const collection = `/api/v1/namespaces/${installation.namespace}/secrets`;
  const name = `${installation.name}-keys`;
  let secret = await client.find<Secret>(`${collection}/${name}`);
  if (!secret) {
    const data = { version: btoa('1'), root: randomBytes(ROOT_SECRET_BYTES).toString('base64') };
    const body = { metadata: await ownedMetadata(client, installation, 'keys'), data };
    secret = await client.call<Secret>('POST', collection, { body });
  }
  return rootSecretIn(secret, name);
}

export function rootSecretIn(secret: Secret, name: string): Buffer {
  const root = Buffer.from(secret.data?.root ?? '', 'base64');
  if (secret.data?.version !== btoa('1') || root.length !== ROOT_SECRET_BYTES) {
    throw new Error(
      `the Secret ${name} must hold version "1" and a root of ${ROOT_SECRET_BYTES} bytes; delete it to have a new one made`,
    );
  }
  return root;
}
