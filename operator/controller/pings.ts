import type { Bus } from '../../bus/bus.ts';
import type { InspectionReply } from '../../bus/inspection.ts';
import { PING_LIMITS } from '../../bus/ping-limits.ts';
import { subjects } from '../../bus/subjects.ts';
import type { Answer, Question } from '../../bus/view.ts';
import type { Situation } from '../plan/situation.ts';
import { assessNode, type GroupAssessment, hasWorkingAgent } from '../plan/status/assessment.ts';
import { assessTarget, type NoAnswer, nothingToMeasure, planPing } from '../plan/status/ping.ts';

/** A node may take 3 s to join the tree, sends for 3 s at most, and waits 1 s for the last probe. */
const TIMEOUT_MS = { sending: 8_500, counting: 1_000 };
const MAX_PINGS_PER_NAMESPACE = 4;
/** In a larger tree, members take turns to reply. */
const REPLIES_PER_PROBE = 10;

type Assessed = { situation: Situation; groups: Map<string, GroupAssessment> };

const refusal = (problem: string): Answer<'ping'> => ({ version: 1, problems: [problem] });

/** Answers the query `ping`: has one agent send the probes, and then asks the members how many they have got. */
export class Pings {
  readonly #bus: Bus;
  readonly #assess: () => Assessed;
  /** By namespace, how many are under way. */
  readonly #running = new Map<string, number>();

  constructor(bus: Bus, assess: () => Assessed) {
    this.#bus = bus;
    this.#assess = assess;
  }

  async answer(question: Question<'ping'>): Promise<Answer<'ping'>> {
    const { namespace } = question;
    const running = (): number => this.#running.get(namespace) ?? 0;
    if (running() >= MAX_PINGS_PER_NAMESPACE)
      return refusal(`a namespace may have ${MAX_PINGS_PER_NAMESPACE} pings at a time; try again in a few seconds`);
    this.#running.set(namespace, running() + 1);
    try {
      return await this.#ping(question);
    } finally {
      if (running() > 1) this.#running.set(namespace, running() - 1);
      else this.#running.delete(namespace);
    }
  }

  async #ping({ namespace, group: name, from, ...wanted }: Question<'ping'>): Promise<Answer<'ping'>> {
    const { count = PING_LIMITS.count.usual, size = PING_LIMITS.size.usual } = wanted;
    const { situation, groups } = this.#assess();
    const group = groups.get(`${namespace}/${name}`);
    if (!group) return refusal(`there is no MulticastGroup ${name} in namespace ${namespace}`);
    const plan = planPing(group, from, situation);
    if (typeof plan === 'string') return refusal(plan);
    const { origin, targets } = plan;

    const replyEvery = Math.min(Math.ceil(targets.length / REPLIES_PER_PROBE), count);
    const order = { version: 1, group: origin.id, count, size, replyEvery } as const;
    const reply = await this.#bus.request(subjects.inspect('ping', origin.node), order, TIMEOUT_MS.sending);
    const sent = reply?.sent;
    if (!sent) {
      const found = reply ? undefined : await this.#count(origin.node, origin.id, 0, situation);
      const cause = reply?.problem ?? (found && 'message' in found ? found.message : 'its agent has not finished');
      return refusal(`cannot ping from ${origin.node}: ${cause}`);
    }

    const roundTrips = new Map(sent.nodes.map((each) => [each.name, each.roundTripMs]));
    const members = await Promise.all(
      targets.map(async (target) => {
        const answer = await this.#count(target.node, target.id, sent.id, situation);
        return assessTarget(target, { count, id: origin.id }, answer, roundTrips.get(target.node));
      }),
    );
    if (members.every(({ state }) => state === 'NoReceivers')) return refusal(nothingToMeasure(origin.node));
    const ping = { namespace, group: name, from: origin.node, isFromSender: origin.isSender, count, size, members };
    return { version: 1, ping, problems: [] };
  }

  async #count(
    node: string,
    group: number,
    id: number,
    situation: Situation,
  ): Promise<InspectionReply<'probes'> | NoAnswer> {
    const verdict = assessNode(node, situation);
    if (!hasWorkingAgent(verdict)) return { state: 'Silent', message: verdict.message };
    const ask = (): Promise<InspectionReply<'probes'> | undefined> =>
      this.#bus.request(subjects.inspect('probes', node), { version: 1, group, id }, TIMEOUT_MS.counting);
    const first = await ask();
    if (first) return first;
    // Every release answers `links`. An agent that answers that and not the question before it does not know pings.
    const [second, links] = await Promise.all([
      ask(),
      this.#bus.request(subjects.inspect('links', node), { version: 1 }, TIMEOUT_MS.counting),
    ]);
    if (second) return second;
    return links
      ? { state: 'OlderRelease', message: 'its agent is of an older release, which knows no pings' }
      : { state: 'Silent', message: 'its agent does not answer' };
  }
}
