/** A holder that has this much of its share may be held back by it. */
const FULL = 0.9;

/**
 * The most that any holder may have, given what each has now. Those who need less than an even share leave the rest to the others
 * (max-min fairness).
 */
export function fairShare(budget: number, held: number[]): number {
  let [left, rivals] = [budget, held.length];
  for (const bytes of Float64Array.from(held).sort()) {
    if (rivals === 1 || bytes >= (FULL * left) / rivals) break;
    left -= bytes;
    rivals--;
  }
  return left / Math.max(rivals, 1);
}

interface HistoryHolder {
  readonly tenant: string | number;
  readonly heldBytes: number;
  allowedBytes: number;
}

/** Divides the node's memory for histories among the tenants, and each tenant's among its groups. */
export function shareAmong(holders: HistoryHolder[], budget: number): void {
  const tenants = [...Map.groupBy(holders, ({ tenant }) => tenant).values()];
  const heldBy = (own: HistoryHolder[]): number[] => own.map(({ heldBytes }) => heldBytes);
  const ofTenant = fairShare(
    budget,
    tenants.map((own) => heldBy(own).reduce((sum, bytes) => sum + bytes)),
  );
  for (const own of tenants) {
    const ofGroup = fairShare(ofTenant, heldBy(own));
    for (const holder of own) holder.allowedBytes = ofGroup;
  }
}
