import { readFileSync } from 'node:fs';
import { parseAllDocuments } from 'yaml';
import { expectKnown, startBed } from './index.ts';
import { connectPods } from './underlay.ts';

/** A pod on each of three nodes, which reach each other by unicast too, and the groups of an example. */
export async function startExample(name, edit = (object) => object) {
  const bed = await startBed(['a1', 'a2', 'a3']);
  const groups = parseAllDocuments(readFileSync(`examples/programs/${name}.yaml`, 'utf8')).map((each) =>
    edit(each.toJS()),
  );
  bed.apply(...groups);
  const pods = [];
  for (const node of Object.keys(bed.nodes)) pods.push(await bed.pod(`feeds/on-${node}`, node));
  await connectPods(...pods);
  await expectKnown(bed, groups[0].metadata.name, ...pods);
  return { bed, pods };
}
