import { randomUUID } from 'node:crypto';
import type { StateEvent } from '../../bus/events.ts';
import type { Answer, Question } from '../../bus/view.ts';
import type { GroupPlan } from '../plan/group-plan.ts';
import { keyOf } from '../plan/inputs/objects.ts';
import { isInScope } from '../plan/status/view.ts';

const KEPT_EVENTS = 2_000;

/** The latest state events, for people who cannot reach NATS. */
export class EventLog {
  readonly #id = randomUUID();
  readonly #events: StateEvent[] = [];
  #total = 0;

  add(event: StateEvent): void {
    this.#total++;
    if (this.#events.push(event) > KEPT_EVENTS) this.#events.shift();
  }

  /** A cursor from another replica counts as none. Events about links concern every group, and those about a tree concern its imports too. */
  page({ after, ...scope }: Question<'events'>, groups: IteratorObject<GroupPlan>): Answer<'events'> {
    const origins = new Set(
      groups.filter(({ object }) => isInScope(scope, object.metadata)).map(({ grant }) => grant?.origin.key),
    );
    const isWanted = (event: StateEvent): boolean => {
      if (!('group' in event)) return true;
      const group = { namespace: event.namespace, name: event.group };
      return isInScope(scope, group) || (!('pod' in event) && origins.has(keyOf(group)));
    };
    const [id, seen] = after?.split(':') ?? [];
    const unseen = id === this.#id ? this.#total - Number(seen) : this.#total;
    const events = this.#events.slice(Math.max(this.#events.length - unseen, 0)).filter(isWanted);
    return { version: 1, events, cursor: `${this.#id}:${this.#total}` };
  }
}
