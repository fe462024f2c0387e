import { orUndefined } from '../../runtime/errors.ts';
import type { KubeClient } from '../kube/client.ts';
import type { WatchTarget } from '../kube/informer.ts';
import { type Installation, ownObject } from '../kube/installation.ts';
import type { Data } from '../kube/own-object.ts';
import { type Rotation, rotation } from '../plan/keys.ts';
import { EMPTY_PEERING_STATE, type PeeringState, peeringState } from '../plan/peering/state.ts';
import type { Store } from './stored-state.ts';

export interface WatchedStore<T> extends Store<T> {
  readonly watchTarget: WatchTarget;
  /** Why it can be neither read nor written. What was last read stays in force. */
  problem: string | undefined;
}

const HEARD = 'heard.';

function peeringStateIn(data: Data): PeeringState | undefined {
  const heard = Object.entries(data).flatMap(([key, text]) =>
    key.startsWith(HEARD) ? [[key.slice(HEARD.length), text]] : [],
  );
  return orUndefined(() =>
    peeringState.parse({
      version: Number(data.version),
      own: JSON.parse(data.own ?? ''),
      heard: Object.fromEntries(heard),
    }),
  );
}

/** The peering state, as a ConfigMap. */
export function peeringStateStore(
  client: KubeClient,
  installation: Installation,
  onChange: (peeringState: PeeringState) => void,
): WatchedStore<PeeringState> {
  const map = ownObject(client, installation, 'configmaps', 'peering', (data) => {
    const read = data ? peeringStateIn(data) : EMPTY_PEERING_STATE;
    store.problem = read
      ? undefined
      : `the ConfigMap ${installation.name}-peering is damaged or from a later release, so peers' changes wait; delete it to have a new one made`;
    if (read) onChange(read);
  });
  const store: WatchedStore<PeeringState> = {
    watchTarget: map.watchTarget,
    problem: undefined,
    get isCurrent(): boolean {
      return map.isCurrent && !store.problem;
    },
    write({ version, own, heard }): Promise<void> {
      const advertisements = Object.entries(heard).map(([peer, text]) => [HEARD + peer, text]);
      return map.write({ version: String(version), own: JSON.stringify(own), ...Object.fromEntries(advertisements) });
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
    const read = text === undefined ? undefined : orUndefined(() => rotation.parse(JSON.parse(text)));
    if (data?.root !== rootSecret.toString('latin1'))
      store.problem = `${name} has been deleted or replaced, so keys no longer change; restart the operator`;
    else if (text !== undefined && !read)
      store.problem = `${name} has a damaged rotation, or one from a later release, so no agent gets new keys or, after a restart of the operator, any config; restore it, or delete the Secret and restart the operator`;
    else store.problem = void onChange(read);
  });
  const store: WatchedStore<Rotation> = {
    watchTarget: secret.watchTarget,
    problem: undefined,
    get isCurrent(): boolean {
      return secret.isCurrent && !store.problem && secret.data !== undefined;
    },
    write: (state) => secret.write({ ...secret.data, rotation: JSON.stringify(state) }),
  };
  return store;
}
