/**
 * Follows the ConfigMaps of a namespace with the operator's informer, and prints all their names after each change. The argument is added to
 * the version of the first list, so that the first watch asks the real server for a version that it no longer has, or not yet.
 */
import { type CallOptions, KubeClient } from '../../../operator/kube/client.ts';
import { Informer } from '../../../operator/kube/informer.ts';
import { createLogger } from '../../../runtime/log.ts';

const [namespace, shift] = process.argv.slice(2);

class ShiftingClient extends KubeClient {
  #shift = Number(shift);

  override async call(method: string, path: string, options: CallOptions) {
    const page = await super.call(method, path, options);
    page.metadata.resourceVersion = String(Math.max(1, Number(page.metadata.resourceVersion) + this.#shift));
    this.#shift = 0;
    return page;
  }
}

const names = new Set<string>();
const print = () => console.log(`names: ${[...names].sort()}`);
const watchTarget = {
  path: `/api/v1/namespaces/${namespace}/configmaps`,
  onChange(key, object) {
    names[object ? 'add' : 'delete'](key.split('/')[1]);
    print();
  },
  onListed: print,
};
await new Informer(
  new ShiftingClient({}),
  watchTarget,
  createLogger('watcher', 'info'),
  new AbortController().signal,
).start();
