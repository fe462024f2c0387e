import { keepNewest } from '../util/collections.ts';
import { MAX_OWN_SOURCES } from '../util/constants.ts';

/**
 * The ids of the latest sources that this node has been, under this agent or an earlier one. Its pods have had their packets, so
 * a neighbour's late repair that brings one back is only relayed.
 */
export class OwnSources {
  readonly #ids = new Set<number>();

  get all(): number[] {
    return [...this.#ids];
  }

  has(id: number): boolean {
    return this.#ids.has(id);
  }

  add(id: number): void {
    this.#ids.add(id);
    keepNewest(this.#ids, MAX_OWN_SOURCES);
  }
}
