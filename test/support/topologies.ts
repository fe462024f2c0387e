import { randomFrom } from '../../sim/random.ts';

/**
 * A transit-stub graph of 100 routers, as the text of an `.edges` file. Four transit routers each have three stub domains of
 * eight routers, and each domain is a random tree with some more links.
 */
export function transitStub(seed: number): string {
  const random = randomFrom(seed);
  const lines = new Map();
  const link = (a, b, longestMs) => a !== b && lines.set([a, b].sort().join(' '), 1 + random.below(longestMs));
  const domain = (names, extraLinks, longestMs) => {
    for (let index = 1; index < names.length; index++) link(names[index], names[random.below(index)], longestMs);
    for (let extra = 0; extra < extraLinks; extra++) link(random.pick(names), random.pick(names), longestMs);
  };
  const transit = [0, 1, 2, 3].map((index) => `transit${index}`);
  domain(transit, 4, 45);
  for (let stub = 0; stub < 12; stub++) {
    const names = Array.from({ length: 8 }, (_, index) => `stub${4 + 8 * stub + index}`);
    domain(names, 9, 30);
    link(transit[stub % 4], random.pick(names), 35);
  }
  return [...lines].map(([ends, delayMs]) => `${ends} ${delayMs}\n`).join('');
}

/** Hosts at random points of a plane, as the text of an `.rtt` file. */
export function hostMatrix(hosts: number, seed: number): string {
  const random = randomFrom(seed);
  const points = Array.from({ length: hosts }, () => [random.below(150), random.below(100)]);
  const roundTrip = (a, b) => (a === b ? 0 : (1 + Math.hypot(a[0] - b[0], a[1] - b[1])).toFixed(1));
  return points.map((from, index) => `host${index} ${points.map((to) => roundTrip(from, to)).join(' ')}\n`).join('');
}
