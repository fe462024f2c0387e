/** What one policy says of one node. The operator derives it from the node's labels. */
export interface PolicyAttributes {
  /** A digest of the policy's rules, so policy attributes under different versions of it never meet. */
  policy: number;
  /** Zero: the node is in none of the policy's cliques. */
  clique: number;
  /** A bit for each denied link whose one side, and whose other, selects the node. */
  left: number;
  right: number;
}

export function attributesFor(
  policyAttributes: readonly PolicyAttributes[] | undefined,
  policy: number,
): PolicyAttributes | undefined {
  return policyAttributes?.find((attributes) => attributes.policy === policy);
}

export function shareClique(a: PolicyAttributes, b: PolicyAttributes): boolean {
  return a.clique !== 0 && a.clique === b.clique;
}

/** A link is forbidden while either end's attributes are unknown. */
export function permits(a: PolicyAttributes | undefined, b: PolicyAttributes | undefined): boolean {
  return a !== undefined && b !== undefined && shareClique(a, b) && !(a.left & b.right) && !(a.right & b.left);
}
