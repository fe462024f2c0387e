import { keepNewest } from '../util/collections.ts';
import { MAX_FOREIGN_TENANCIES, TENANCY_MEMORY_MS } from '../util/constants.ts';
import type { MessageOf } from '../wire/messages.ts';

type Tenancy = MessageOf<'tenants'>['groups'][number];

/**
 * Says whose each group is. A tenant is the digest of a namespace, and has one share of a full link. A zone gateway or relay may not
 * have a group in its config, so it is told by the neighbour from which the group's frames come.
 */
export class Tenants {
  /** By group, as the config says. */
  readonly configured = new Map<number, number>();
  readonly #told = new Map<number, { tenant: number; atMs: number }>();

  get size(): number {
    return this.#told.size;
  }

  /** A group whose tenant is not known counts as one of its own. */
  of(group: number): number {
    return this.#known(group) ?? -group;
  }

  /** What a neighbour that passes these groups on must be told. */
  describe(groups: Iterable<number>): Tenancy[] {
    return [...groups].flatMap((group) => {
      const tenant = this.#known(group);
      return tenant === undefined ? [] : [{ group, tenant }];
    });
  }

  handleMessage({ groups }: MessageOf<'tenants'>, nowMs: number): void {
    for (const { group, tenant } of groups) {
      this.#told.delete(group);
      this.#told.set(group, { tenant, atMs: nowMs });
      keepNewest(this.#told, MAX_FOREIGN_TENANCIES);
    }
  }

  expire(nowMs: number): void {
    for (const [group, { atMs }] of this.#told) if (nowMs - atMs > TENANCY_MEMORY_MS) this.#told.delete(group);
  }

  #known(group: number): number | undefined {
    return this.configured.get(group) ?? this.#told.get(group)?.tenant;
  }
}
