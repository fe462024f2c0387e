import { expect, test } from 'vitest';
import { place, placeGreedily } from '../../operator/plan/placement.ts';
import { randomFrom } from '../../sim/random.ts';
import { SEED } from '../support/seed.ts';

/** Sites on a line, with the round trip between two as their distance. */
const siteAt = (position: number, zone = 'z', fanout = 0) => ({
  name: `at-${position}`,
  position,
  zone,
  fanout,
  hash: (position * 37) % 101,
});

function choose(count, sites, { holders = [], noise = () => 1, measured = sites } = {}) {
  const live = new Map(
    sites.map((site) => {
      const delays = sites.map((to) => [to.name, Math.abs(site.position - to.position) * noise()]);
      const roundTripsMs = measured.includes(site) ? Object.fromEntries(delays) : {};
      return [site.name, { posts: holders.includes(site.position) ? ['role'] : [], roundTripsMs }];
    }),
  );
  return place('role', count, sites, sites, live)
    .chosen.map(({ position }) => position)
    .sort((a, b) => a - b);
}

test('greedy placement adds the site that lowers the cost most, step by step', () => {
  const clients = [0, 1, 2, 10, 30, 31, 32];
  const cost = (chosen) =>
    clients.reduce((sum, client) => sum + Math.min(...chosen.map((site) => Math.abs(site - client))), 0);
  expect(placeGreedily(3, (chosen) => clients.filter((site) => !chosen.includes(site)), cost)).toEqual([10, 31, 1]);
});

test('before there are measurements, the highest fan-out wins, one zone after another', () => {
  const sites = [
    siteAt(0, 'small', 0),
    siteAt(10, 'large', 2),
    siteAt(20, 'large', 2),
    siteAt(30, 'large', 2),
    siteAt(40, 'middle', 1),
    siteAt(50, 'middle', 1),
  ];
  const zonesOf = (count) => choose(count, sites, { measured: [] }).map((at) => sites[at / 10].zone);
  expect([1, 2, 3].map(zonesOf)).toEqual([['large'], ['large', 'middle'], ['small', 'large', 'middle']]);
});

test('measurements move a role to the middle, but not while its holder has made none', () => {
  const sites = [0, 45, 50, 55, 100].map((position) => siteAt(position));
  expect(choose(1, sites, { holders: [0] })).toEqual([50]);
  expect(choose(3, sites, { holders: [0, 50, 100] })).toEqual([45, 50, 55]);
  expect(choose(1, sites, { holders: [0], measured: sites.slice(1) })).toEqual([0]);
  expect(choose(2, sites, { holders: [0], measured: sites.slice(1) })).toEqual([0, 50]);
});

test('noise of a tenth moves no role', () => {
  const random = randomFrom(SEED);
  const sites = [0, 20, 45, 48, 52, 55, 80, 100].map((position) => siteAt(position));
  const noise = () => 0.9 + 0.2 * random.next();
  const holders = choose(2, sites, { noise });
  for (let round = 0; round < 200; round++) expect(choose(2, sites, { holders, noise })).toEqual(holders);
  expect(new Set(Array.from({ length: 200 }, () => String(choose(2, sites, { noise })))).size).toBeGreaterThan(1);
});

test('the measuring does not grow with the fleet', () => {
  const sites = Array.from({ length: 2_000 }, (_, position) => siteAt(position, `z${position % 5}`));
  const { candidates, clients } = place('role', 3, sites, sites, new Map());
  expect([candidates.length, clients.length]).toEqual([12, 16]);
});
