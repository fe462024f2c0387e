import type { Bus } from '../../bus/bus.ts';
import { type GroupConfig, groupsOf } from '../../bus/config.ts';
import type { InspectionReply, InspectionRequest } from '../../bus/inspection.ts';
import { subjects } from '../../bus/subjects.ts';
import type { Answer, Question } from '../../bus/view.ts';
import { fleetOf } from '../plan/inputs/objects.ts';
import { routerOf } from '../plan/mesh.ts';
import { tagOf } from '../plan/policies.ts';
import type { Situation } from '../plan/situation.ts';
import { assessNode, hasWorkingAgent } from '../plan/status/assessment.ts';
import { isInScope } from '../plan/status/view.ts';

const TIMEOUT_MS = { links: 2_000, routes: 2_000, trace: 4_000 };
/** Of a larger fleet only the first are asked, unless one is named. */
const MAX_ASKED_NODES = 50;

/** Passes the queries `links`, `routes` and `trace` on to the agents. */
export class Inspections {
  readonly #bus: Bus;
  readonly #situation: () => Situation;

  constructor(bus: Bus, situation: () => Situation) {
    this.#bus = bus;
    this.#situation = situation;
  }

  links({ node }: Question<'links'>): Promise<Answer<'links'>> {
    return this.#gather('links', node, { version: 1 });
  }

  async routes({ node, policy: name }: Question<'routes'>): Promise<Answer<'routes'>> {
    const policy = fleetOf(this.#situation().objects).routingPolicies?.find((each) => each.name === name);
    if (name !== undefined && !policy)
      return { version: 1, nodes: [], problems: [`the OverlayFleet has no routing policy ${name}`] };
    return this.#gather('routes', node, { version: 1, policy: policy ? tagOf(policy) : 0 });
  }

  async trace({ from, to, ...scope }: Question<'trace'>): Promise<Answer<'trace'>> {
    const { plan } = this.#situation();
    const refuse = (problem: string): Answer<'trace'> => ({ version: 1, problems: [problem] });
    const goal = plan.mesh.nodes.get(to);
    if (!goal) return refuse(this.#obstacleAt(to) as string);
    if (from === to) return refuse('name two different nodes');
    const served = groupsOf(plan.nodes.get(from)?.config.assignment);
    const isNamed = (group: GroupConfig): boolean =>
      [group, ...(group.imports ?? [])].some((name) => isInScope(scope, name));
    const groups = scope.group === undefined ? [] : served.filter(isNamed);
    if (scope.group !== undefined && groups.length !== 1 && !this.#obstacleAt(from)) {
      return refuse(
        groups.length === 0
          ? `${from} serves no group ${scope.group}`
          : `${from} serves several groups of that name; choose one with -n`,
      );
    }
    const reply = await this.#ask('trace', from, { version: 1, goal: routerOf(goal), group: groups[0]?.id ?? 0 });
    return typeof reply === 'string'
      ? refuse(reply)
      : { ...reply, problems: reply.trace ? [] : [`the overlay on ${from} is down`] };
  }

  #obstacleAt(node: string): string | undefined {
    const verdict = assessNode(node, this.#situation());
    return hasWorkingAgent(verdict) ? undefined : `${node}: ${verdict.message}`;
  }

  /** Gives the cause in place of a reply that does not come. */
  async #ask<Name extends keyof typeof TIMEOUT_MS>(
    name: Name,
    node: string,
    request: InspectionRequest<Name>,
  ): Promise<InspectionReply<Name> | string> {
    return (
      this.#obstacleAt(node) ??
      (await this.#bus.request(subjects.inspect(name, node), request, TIMEOUT_MS[name])) ??
      `${node}: its agent does not answer`
    );
  }

  async #gather<Name extends 'links' | 'routes'>(
    name: Name,
    node: string | undefined,
    request: InspectionRequest<Name>,
  ): Promise<Answer<Name>> {
    const all = node === undefined ? [...this.#situation().plan.mesh.nodes.keys()].sort() : [node];
    const asked = all.slice(0, MAX_ASKED_NODES);
    const replies = await Promise.all(asked.map((each) => this.#ask(name, each, request)));
    const problems = replies.filter((reply) => typeof reply === 'string');
    if (all.length > asked.length)
      problems.push(`${all.length - asked.length} more nodes were not asked; name one to see it`);
    const nodes = replies.flatMap((reply, index) =>
      typeof reply === 'string' ? [] : [{ name: asked[index], rows: reply.rows }],
    );
    return { version: 1, nodes, problems } as Answer<Name>;
  }
}
