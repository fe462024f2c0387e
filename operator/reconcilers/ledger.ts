import { hasStatus, type KubeClient, type KubeObject } from '../kube/client.ts';
import type { Subject } from '../kube/informer.ts';
import type { LedgerStore } from '../ledger-keeper.ts';
import { EMPTY_LEDGER, type Ledger, ledger } from '../plan/peering/ledger.ts';
import { type Installation, ownedMetadata } from './installation.ts';

type ConfigMap = KubeObject & { data?: Record<string, string> };

const HEARD = 'heard.';

function ledgerIn({ data = {} }: ConfigMap): Ledger | undefined {
  const heard = Object.entries(data).flatMap(([key, text]) =>
    key.startsWith(HEARD) ? [[key.slice(HEARD.length), text]] : [],
  );
  try {
    return ledger.parse({
      version: Number(data.version),
      own: JSON.parse(data.own ?? ''),
      heard: Object.fromEntries(heard),
    });
  } catch {
    return undefined;
  }
}

/** The ledger as a ConfigMap. Every replica follows it, and a write that is based on an old one is refused. */
export class LedgerMap implements LedgerStore {
  readonly subject: Subject;
  /** Set it when `subject` has been listed. */
  isListed = false;
  problem: string | undefined;
  readonly #client: KubeClient;
  readonly #installation: Installation;
  #stored: { map: ConfigMap | undefined; isSpent: boolean } = { map: undefined, isSpent: false };

  constructor(client: KubeClient, installation: Installation, onChange: (ledger: Ledger) => void) {
    const name = `${installation.name}-peering`;
    this.#client = client;
    this.#installation = installation;
    this.subject = {
      path: `/api/v1/namespaces/${installation.namespace}/configmaps`,
      fieldSelector: `metadata.name=${name}`,
      onChange: (_key, map) => {
        const read = map ? ledgerIn(map) : EMPTY_LEDGER;
        this.#stored = { map, isSpent: false };
        this.problem = read
          ? undefined
          : `the ConfigMap ${name} is damaged or from a later release, so peers' changes wait; delete it to have a new one made`;
        if (read) onChange(read);
      },
    };
  }

  get isCurrent(): boolean {
    return this.isListed && !this.problem && !this.#stored.isSpent;
  }

  async write({ version, own, heard }: Ledger): Promise<void> {
    const [stored, { path }] = [this.#stored, this.subject];
    const bulletins = Object.entries(heard).map(([peer, text]) => [HEARD + peer, text]);
    const data = { version: String(version), own: JSON.stringify(own), ...Object.fromEntries(bulletins) };
    const metadata = stored.map?.metadata ?? (await ownedMetadata(this.#client, this.#installation, 'peering'));
    const [method, target] = stored.map ? ['PUT', `${path}/${metadata.name}`] : ['POST', path];
    try {
      const written = await this.#client.call(method, target, { body: { metadata, data } });
      // A write that changed nothing is followed by no watch event.
      stored.isSpent = written.metadata.resourceVersion !== stored.map?.metadata.resourceVersion;
    } catch (error) {
      if (!hasStatus(error, 409)) throw error;
    }
  }
}
