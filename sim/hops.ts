/** By receiver, the members that a packet passes on its way from the sender, both ends included. A root's parent is null. */
export function pathsFrom(parents: ReadonlyMap<string, string | null>, sender: string): Map<string, string[]> {
  const children = Map.groupBy(parents.keys(), (node) => parents.get(node));
  const paths = new Map([[sender, [sender]]]);
  for (const [at, path] of paths) {
    for (const next of [parents.get(at), ...(children.get(at) ?? [])])
      if (next && parents.has(next) && !paths.has(next)) paths.set(next, [...path, next]);
  }
  paths.delete(sender);
  return paths;
}
