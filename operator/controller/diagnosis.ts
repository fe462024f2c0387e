import type { Bus } from '../../bus/bus.ts';
import type { PodFlows } from '../../bus/flows.ts';
import type { InspectionRequest } from '../../bus/inspection.ts';
import { subjects } from '../../bus/subjects.ts';
import type { Answer, Question } from '../../bus/view.ts';
import type { Measurements } from '../plan/diagnosis/delivery.ts';
import { discover } from '../plan/diagnosis/discovery.ts';
import { explain, subjectOf } from '../plan/diagnosis/why.ts';
import { listed } from '../plan/diagnosis/words.ts';
import { keyOf } from '../plan/inputs/objects.ts';
import { groupsIn, type Situation } from '../plan/situation.ts';
import { assessNode, type GroupAssessment, hasWorkingAgent } from '../plan/status/assessment.ts';

/** An agent may watch a pod's sockets for a second. */
const TIMEOUT_MS = 3_000;
const MAX_SENDING_NODES = 16;

type Assess = () => { situation: Situation; groups: Map<string, GroupAssessment> };

/** Asks the agents for what the queries `why` and `discover` need. */
export class Diagnosis {
  readonly #bus: Bus;
  readonly #assess: Assess;

  constructor(bus: Bus, assess: Assess) {
    this.#bus = bus;
    this.#assess = assess;
  }

  async why(question: Question<'why'>): Promise<Answer<'why'>> {
    const measurements = await this.#measure(question);
    const { situation, groups } = this.#assess();
    return explain(question, situation, groups, measurements);
  }

  async discover({ namespace }: Question<'discover'>): Promise<Answer<'discover'>> {
    const { situation } = this.#assess();
    const nodes = [...situation.plan.nodes].filter(([, plan]) => plan.namespaces.has(namespace)).map(([name]) => name);
    const replies = await Promise.all(nodes.map((node) => this.#ask(node, situation, { namespace })));
    const silent = nodes.filter((_, index) => !replies[index]);
    const problems = silent.length > 0 ? [`the pods on ${listed(silent)} are left out, as no agent there answers`] : [];
    if (nodes.length === 0) problems.push(`there is no namespace ${namespace}, or it has no pods`);
    const pods = replies.flatMap((reply) => reply ?? []).filter((pod) => pod.namespace === namespace);
    return discover(namespace, pods, groupsIn(situation, namespace), problems);
  }

  async #measure(question: Question<'why'>): Promise<Measurements> {
    const { situation, groups } = this.#assess();
    const { namespace, pod: name } = question;
    const pod = situation.objects.Pod.get(keyOf({ namespace, name }));
    const { group, address } = subjectOf(question, groupsIn(situation, namespace));
    if (!pod || !group?.config) return { address, own: undefined, senders: [], hasAllSenders: false };
    const [{ key }, { id }] = [group.grant?.origin ?? group, group.config];
    const idAt = (node: string): number => situation.plan.nodes.get(node)?.ownIds.get(key) ?? id;
    const sending = (groups.get(key) ?? groups.get(group.key))?.members.filter(({ report }) => report.senders) ?? [];
    const [own, ...others] = await Promise.all([
      this.#ask(pod.node, situation, { namespace, pod: name, group: idAt(pod.node), address }),
      ...sending
        .slice(0, MAX_SENDING_NODES)
        .map(({ node }) => this.#ask(node, situation, { group: idAt(node), address })),
    ]);
    // The name of a LAN or of a peer has a colon.
    const arePods = sending.every(({ report }) => report.senders?.every((sender) => !sender.includes(':')));
    const all = others.flatMap((reply) => reply ?? []);
    const isOthers = ({ source }: PodFlows['sent'][number]): boolean =>
      !pod.addresses.includes(source) && !own?.[0]?.sent.some((flow) => flow.source === source);
    return {
      address,
      own: own?.[0],
      senders: all.map((sender) => ({ ...sender, sent: sender.sent.filter(isOthers) })),
      hasAllSenders:
        arePods && others.filter(Boolean).length === sending.length && !all.some(({ isIncomplete }) => isIncomplete),
    };
  }

  async #ask(
    node: string,
    situation: Situation,
    request: Omit<InspectionRequest<'flows'>, 'version'>,
  ): Promise<PodFlows[] | undefined> {
    if (!hasWorkingAgent(assessNode(node, situation))) return undefined;
    return (await this.#bus.request(subjects.inspect('flows', node), { version: 1, ...request }, TIMEOUT_MS))?.pods;
  }
}
