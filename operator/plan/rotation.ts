import type { NodeReport } from '../../bus/report.ts';
import { keySettings } from '../../crds/overlay-fleet.ts';
import { hashOf } from './inputs/derive.ts';
import { fleetOf } from './inputs/objects.ts';
import type { Generation, Rotation } from './keys.ts';
import type { Situation } from './situation.ts';

/** Frames that were encrypted before a switch are asked for during 25 s at most. */
export const OVERLAP_MS = 30_000;

/** The nodes whose agents are not known to have the keys that the plan gives them. */
export function nodesLackingKeys({ plan, reports }: Situation): string[] {
  const { epoch = 0, spare } = plan.catalog.keys;
  const has = (report: NodeReport | undefined): boolean =>
    String(report?.epochs) === String(spare ? [epoch, spare.epoch] : [epoch]);
  return [...plan.mesh.nodes.keys()].filter((node) => !has(reports.get(node)));
}

/**
 * Keys are replaced in three steps, each once all agents have taken the last: all accept the next key, all encrypt with it, and the
 * old one is dropped. So no agent gets a frame that it cannot decrypt. `isAwaited` says whether a step waits for a node that is
 * behind. Undefined: nothing changes.
 */
export function nextRotation(
  situation: Situation,
  isAwaited: (node: string) => boolean,
  nowMs: number,
  newSeed: () => string,
  isBusOpen = false,
): Rotation | undefined {
  const stored = situation.plan.catalog.rotation;
  const members = new Set(
    situation.plan.mesh.nodes.keys().map((name) => hashOf(`${name}/${situation.objects.Node.get(name)?.uid ?? ''}`)),
  );
  if (!stored) return { version: 1, current: { epoch: 0, holders: [...members] }, sinceMs: nowMs };
  const { current, sinceMs, next, previous } = stored;
  const lacks = (each: Generation | undefined): boolean =>
    each !== undefined && (!members.isSubsetOf(new Set(each.holders)) || (isBusOpen && !each.isExposed));
  const joined = (each: Generation): Generation => ({
    ...each,
    holders: [...members.union(new Set(each.holders))],
    ...(isBusOpen && { isExposed: true }),
  });
  if (lacks(current) || lacks(next))
    return { ...stored, current: joined(current), ...(next && { next: joined(next) }) };

  if (nodesLackingKeys(situation).some(isAwaited)) return undefined;
  if (next) return { version: 1, current: next, sinceMs: nowMs, previous: { ...current, holders: [] } };
  if (previous && previous.untilMs === undefined)
    return { ...stored, previous: { ...previous, untilMs: nowMs + OVERLAP_MS } };
  if (previous) return nowMs >= (previous.untilMs ?? 0) ? { version: 1, current, sinceMs } : undefined;
  const { rotateSeconds } = keySettings.parse(fleetOf(situation.objects).keys ?? {});
  const isKnownToOthers = current.holders.length > members.size || (current.isExposed && !isBusOpen);
  const isDue = nowMs - sinceMs >= 1_000 * rotateSeconds || isKnownToOthers;
  return isDue ? { ...stored, next: { epoch: current.epoch + 1, seed: newSeed(), holders: [...members] } } : undefined;
}
