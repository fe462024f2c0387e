import { hasStatus, type KubeClient, type KubeObject } from './client.ts';
import type { WatchTarget } from './informer.ts';

export type Data = Record<string, string>;
type Stored = KubeObject & { data?: Data };

/** A Secret or ConfigMap of the operator's own. Every replica follows it, and a write that is based on an old one is refused. */
export class OwnObject {
  readonly watchTarget: WatchTarget;
  readonly #client: KubeClient;
  readonly #newMetadata: () => Promise<object>;
  readonly #isSecret: boolean;
  #stored: { object: Stored | undefined; awaitsWatch: boolean } = { object: undefined, awaitsWatch: false };
  #isListed = false;

  constructor(
    client: KubeClient,
    { plural, namespace, name }: { plural: 'secrets' | 'configmaps'; namespace: string; name: string },
    newMetadata: () => Promise<object>,
    onChange: (data: Data | undefined) => void = () => undefined,
  ) {
    this.#client = client;
    this.#newMetadata = newMetadata;
    this.#isSecret = plural === 'secrets';
    this.watchTarget = {
      path: `/api/v1/namespaces/${namespace}/${plural}`,
      fieldSelector: `metadata.name=${name}`,
      onChange: (_key, object) => {
        this.#stored = { object, awaitsWatch: false };
        onChange(this.data);
      },
      onListed: () => {
        this.#isListed = true;
      },
    };
  }

  /** As bytes in Latin-1 for a Secret. Undefined if there is no such object. */
  get data(): Data | undefined {
    const { object } = this.#stored;
    return object && this.#convert(object.data ?? {}, atob);
  }

  /** False while what is stored is not known, or a write has yet to show. */
  get isCurrent(): boolean {
    return this.#isListed && !this.#stored.awaitsWatch;
  }

  async write(data: Data): Promise<void> {
    const [stored, { path }] = [this.#stored, this.watchTarget];
    const { object } = stored;
    const body = { ...(object ?? { metadata: await this.#newMetadata() }), data: this.#convert(data, btoa) };
    try {
      const written = await this.#client.call(
        object ? 'PUT' : 'POST',
        object ? `${path}/${object.metadata.name}` : path,
        { body },
      );
      // A write that changed nothing is followed by no watch event.
      stored.awaitsWatch = written.metadata.resourceVersion !== object?.metadata.resourceVersion;
    } catch (error) {
      if (!hasStatus(error, 409)) throw error;
    }
  }

  #convert(data: Data, recode: (text: string) => string): Data {
    if (!this.#isSecret) return data;
    return Object.fromEntries(Object.entries(data).map(([key, text]) => [key, recode(text)]));
  }
}
