import { REFUSAL_REASONS, type RefusalReason, type RefusalReport } from '../../../bus/report.ts';
import { groupAt } from '../../forward/pipeline.ts';
import { type Address, formatAddress, isReserved } from '../../wire/ip/address.ts';
import type { PodRights } from '../groups/rights.ts';
import { type FlowRecord, isDeclarable, recentPackets } from '../io/flow-table.ts';
import type { Veth } from './veth.ts';

/** Reports must stay small. `discover` has the rest. */
const MAX_LISTED = { ofPod: 8, ofNode: 128 };

const isRefusal = (flow: FlowRecord): flow is FlowRecord & { outcome: RefusalReason } =>
  (REFUSAL_REASONS as readonly string[]).includes(flow.outcome);

/** Whether the rule that has refused the flow would still do so, as far as can be told. */
function stillHolds(flow: FlowRecord, rights: PodRights, flows: FlowRecord[]): boolean {
  const { address, port, outcome, lastAtMs } = flow;
  const group = groupAt(rights.groups, address);
  if (outcome === 'undeclaredGroup') return !group && isDeclarable(flow);
  if (!group) return false;
  if (outcome === 'notASource') return !rights.sends.has(group);
  const hasPassedSince = (other: FlowRecord): boolean =>
    other.outcome === 'forwarded' && other.address === address && other.port === port && other.lastAtMs > lastAtMs;
  return outcome === 'forgedSource' || !flows.some(hasPassedSince);
}

/** One for each address and reason. Those that concern a group come first. */
function refusalsAt(veth: Veth, rights: PodRights, nowMs: number): RefusalReport[] {
  const flows = veth.sent.list(nowMs);
  const found = new Map<string, RefusalReport>();
  const add = (address: Address, reason: RefusalReason, port: number | undefined, holds: () => boolean): void => {
    const key = `${address} ${reason}`;
    if (found.size < MAX_LISTED.ofPod && !found.has(key) && holds())
      found.set(key, { pod: rights.key, address: formatAddress(address), reason, port });
  };
  const refused = flows.filter(isRefusal).filter((flow) => recentPackets(flow, nowMs) > 0);
  refused.sort((a, b) => Number(a.outcome === 'undeclaredGroup') - Number(b.outcome === 'undeclaredGroup'));
  for (const flow of refused) add(flow.address, flow.outcome, flow.port, () => stillHolds(flow, rights, flows));
  for (const [address] of veth.isGone ? [] : veth.joinTable.all())
    if (!groupAt(rights.groups, address)) add(address, 'undeclaredGroup', undefined, () => !isReserved(address));
  return [...found.values()];
}

/** Lists, for the node's reports, the pods that send against a rule, or use an address that no group has. */
export class Refusals {
  /** What the veths were like that had nothing to list when they were last looked at. */
  readonly #clean = new WeakMap<Veth, { rights: PodRights; revision: number }>();

  /** It yields after each veth. The host's port is left out, as it has no one pod. Each pod's first goes before any pod's second. */
  *list(veths: Veth[], nowMs: number): Generator<void, RefusalReport[]> {
    const lists: RefusalReport[][] = [];
    for (const veth of veths) {
      const rights = veth.rights ?? veth.former?.rights;
      const revision = veth.sent.revision + veth.joinTable.revision;
      const clean = this.#clean.get(veth);
      if (!rights || !veth.link.peer || (clean?.rights === rights && clean.revision === revision)) continue;
      const refusals = refusalsAt(veth, rights, nowMs);
      if (refusals.length > 0) lists.push(refusals);
      else this.#clean.set(veth, { rights, revision });
      yield;
    }
    const ranks = Array.from({ length: MAX_LISTED.ofPod }, (_, rank) => lists.flatMap((list) => list[rank] ?? []));
    return ranks.flat().slice(0, MAX_LISTED.ofNode);
  }
}
