import type { z } from 'zod';
import type { Store } from './keepers.ts';
import type { KubeClient } from './kube/client.ts';
import type { Subject } from './kube/informer.ts';
import { type Installation, ownObject } from './kube/installation.ts';
import type { Data } from './kube/own-object.ts';
import { EMPTY_LEDGER, type Ledger, ledger } from './plan/peering/ledger.ts';
import { type Rotation, rotation } from './plan/rotation.ts';

export interface WatchedStore<T> extends Store<T> {
  readonly subject: Subject;
  /** Why it can be neither read nor written. What was last read stays in force. */
  problem: string | undefined;
}

const HEARD = 'heard.';

function parsed<T>(schema: z.ZodType<T>, build: () => unknown): T | undefined {
  try {
    return schema.parse(build());
  } catch {
    return undefined;
  }
}

function ledgerIn(data: Data): Ledger | undefined {
  const heard = Object.entries(data).flatMap(([key, text]) =>
    key.startsWith(HEARD) ? [[key.slice(HEARD.length), text]] : [],
  );
  return parsed(ledger, () => ({
    version: Number(data.version),
    own: JSON.parse(data.own ?? ''),
    heard: Object.fromEntries(heard),
  }));
}

/** The ledger, as a ConfigMap. */
export function ledgerStore(
  client: KubeClient,
  installation: Installation,
  onChange: (ledger: Ledger) => void,
): WatchedStore<Ledger> {
  const map = ownObject(client, installation, 'configmaps', 'peering', (data) => {
    const read = data ? ledgerIn(data) : EMPTY_LEDGER;
    store.problem = read
      ? undefined
      : `the ConfigMap ${installation.name}-peering is damaged or from a later release, so peers' changes wait; delete it to have a new one made`;
    if (read) onChange(read);
  });
  const store: WatchedStore<Ledger> = {
    subject: map.subject,
    problem: undefined,
    get isCurrent(): boolean {
      return map.isCurrent && !store.problem;
    },
    write({ version, own, heard }): Promise<void> {
      const bulletins = Object.entries(heard).map(([peer, text]) => [HEARD + peer, text]);
      return map.write({ version: String(version), own: JSON.stringify(own), ...Object.fromEntries(bulletins) });
    },
  };
  return store;
}

/** The state of the keys, beside the root secret. */
export function rotationStore(
  client: KubeClient,
  installation: Installation,
  rootSecret: Buffer,
  onChange: (rotation: Rotation | undefined) => void,
): WatchedStore<Rotation> {
  const name = `the Secret ${installation.name}-keys`;
  const secret = ownObject(client, installation, 'secrets', 'keys', (data) => {
    const text = data?.rotation;
    const read = text === undefined ? undefined : parsed(rotation, () => JSON.parse(text));
    if (data?.root !== rootSecret.toString('latin1'))
      store.problem = `${name} has been deleted or replaced, so keys no longer change; restart the operator`;
    else if (text !== undefined && !read)
      store.problem = `${name} has a damaged rotation, or one from a later release, so no agent gets new keys or, after a restart of the operator, any config; restore it, or delete the Secret and restart the operator`;
    else store.problem = void onChange(read);
  });
  const store: WatchedStore<Rotation> = {
    subject: secret.subject,
    problem: undefined,
    get isCurrent(): boolean {
      return secret.isCurrent && !store.problem && secret.data !== undefined;
    },
    write: (state) => secret.write({ ...secret.data, rotation: JSON.stringify(state) }),
  };
  return store;
}
