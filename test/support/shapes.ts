/** Measures of a tree's shape. A tree is each member's parent, or null. */
import { pathsFrom } from '../../sim/hops.ts';

type Parents = Map<string, string | null>;

/** The receivers that the sender reaches, the most hops and zone borders on a path, and the copies that enter a zone. */
export function shapeOf(parents: Parents, sender: string, zoneOf: (name: string) => string) {
  const paths = [...pathsFrom(parents, sender).values()];
  const bordersOn = (path) => path.slice(1).filter((name, index) => zoneOf(name) !== zoneOf(path[index])).length;
  return {
    receivers: paths.length,
    hops: Math.max(...paths.map(({ length }) => length - 1)),
    borders: Math.max(...paths.map(bordersOn)),
    entering: paths.filter((path) => bordersOn(path.slice(-2)) > 0).length,
  };
}

/** The mean delay from senders to receivers, with each sender weighed by its rate. */
export function weightedDelay(parents: Parents, rates: Map<string, number>, delayOf: (a: string, b: string) => number) {
  let [sum, weight] = [0, 0];
  for (const [sender, rate] of rates) {
    for (const path of pathsFrom(parents, sender).values()) {
      sum += rate * path.slice(1).reduce((total, name, index) => total + delayOf(path[index], name), 0);
      weight += rate;
    }
  }
  return sum / weight;
}
