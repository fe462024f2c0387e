/** What a peer's operator says, through the peering state and the planner to this cluster's agents. */
import { readAdvertisement } from '../../../operator/plan/peering/advertisement.ts';
import { mutateJson } from '../mutate.ts';
import { assess, peeredOperators, SETTLED_MS, serve } from '../operators.ts';

function round(random, note) {
  const { east, west } = peeredOperators();
  const valid = JSON.parse(east.toward('west').bulletin);
  const hints = ['west', 'own', west.group('feeds/own').address, ...west.claims.map(({ prefix }) => prefix)];
  const assignments = new Map();
  for (let step = 1; step <= 20; step++) {
    const text = String(mutateJson(random, valid, hints));
    note(readAdvertisement(text) ? 'accepted' : 'refused');
    west.heard.set('east', text);
    west.step(SETTLED_MS + 20_000 * step);
    assess(west.situation);
    // A config that fails its schema would cut the node off from all changes, so this throws on one.
    assignments.set(west.planner.configFor('gateway').revision, west.assignment());
  }
  serve(random, [...assignments.values()]);
}

export const advertisements = { name: 'advertisements', quickRounds: 6, round };
