/** What one policy says of one node. The operator derives it from the node's labels. */
export interface Standing {
  /** A digest of the policy's rules, so standings under different versions of it never meet. */
  policy: number;
  /** Zero: the node is in none of the policy's cliques. */
  clique: number;
  /** A bit for each denied link whose one side, and whose other, selects the node. */
  left: number;
  right: number;
}

export function standingIn(standings: readonly Standing[] | undefined, policy: number): Standing | undefined {
  return standings?.find((standing) => standing.policy === policy);
}

export function shareClique(a: Standing, b: Standing): boolean {
  return a.clique !== 0 && a.clique === b.clique;
}

/** A link is forbidden while either end's standing is unknown. */
export function permits(a: Standing | undefined, b: Standing | undefined): boolean {
  return a !== undefined && b !== undefined && shareClique(a, b) && !(a.left & b.right) && !(a.right & b.left);
}
