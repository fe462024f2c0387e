/** The faults of a run, as a function of its seed and length. */
import { randomFrom } from '../../sim/random.ts';
import { HISTORY_SECONDS, NODES, SURVIVORS, TENANTS } from './layout.ts';

/** In less, not every kind of fault is sure to have its turn. */
export const MIN_SECONDS = 60;
const CALM = { firstMs: 2_000, lastMs: 5_000 };
const HISTORY_MS = HISTORY_SECONDS * 1_000;
const MORTALS = NODES.filter((node) => !SURVIVORS.includes(node));

const twoNodes = (random) => {
  const [node, from] = random.shuffled(NODES);
  return { node, from };
};
const signal = (random) => ({ signal: random.pick(['SIGKILL', 'SIGTERM']) });

/** A lane's faults follow one another, and those of different lanes overlap. A kind has its least and most milliseconds, and its details. */
const LANES = {
  agents: {
    pauseMs: [4_000, 10_000],
    kinds: {
      kill: [0, 3_000, (random) => ({ node: random.pick(MORTALS) })],
      restart: [0, 1_000, (random) => ({ node: random.pick(MORTALS) })],
      freeze: [300, 3_000, (random) => ({ node: random.pick(NODES) })],
    },
  },
  network: {
    pauseMs: [1_000, 3_500],
    kinds: {
      oneWay: [1_000, 5_000, twoNodes],
      deaf: [HISTORY_MS + 1_500, HISTORY_MS + 3_000, (random) => ({ node: random.pick(NODES) })],
      loss: [2_000, 5_000, (random) => ({ node: random.pick(NODES), percent: random.pick([2, 5, 10, 20]) })],
      reorder: [2_000, 5_000, (random) => ({ node: random.pick(NODES), delayMs: random.pick([5, 20, 60]) })],
      linkMtu: [2_000, 4_000, (random) => ({ mtu: random.pick([600, 1_000, 1_280]) })],
      fleetMtu: [2_000, 4_000, (random) => ({ mtu: random.pick([576, 1_000, 4_000]) })],
    },
  },
  nats: { pauseMs: [10_000, 35_000], kinds: { nats: [500, 4_000, signal] } },
  // It is spared after the first fifth of the run, so that its memory can be judged.
  operator: { pauseMs: [2_000, 6_000], share: 0.2, kinds: { operator: [500, 3_000, signal] } },
  pods: {
    pauseMs: [1_000, 6_000],
    kinds: {
      churn: [
        2_000,
        8_000,
        (random) => ({ ...twoNodes(random), tenant: random.pick(TENANTS), via: random.pick(['socket', 'library']) }),
      ],
    },
  },
};

export const KINDS = Object.values(LANES).flatMap(({ kinds }) => Object.keys(kinds));

/** Kinds are dealt like cards, so each comes once before any comes twice. A shorter run is the start of a longer, but for the operator. */
function* deal(lane: string, seed: number, seconds: number) {
  const { pauseMs, kinds, share = 1 } = LANES[lane];
  const random = randomFrom(seed);
  const between = (least, most) => least + random.below(most - least + 1);
  const endMs = Math.min(seconds * 1_000 * share, seconds * 1_000 - CALM.lastMs);
  for (let atMs = CALM.firstMs; ; ) {
    for (const kind of random.shuffled(Object.keys(kinds))) {
      const [least, most, details] = kinds[kind];
      atMs += between(...pauseMs);
      const forMs = between(least, most);
      if (atMs + forMs > endMs) return;
      yield { lane, kind, atMs, forMs, ...details(random) };
      atMs += forMs;
    }
  }
}

export function scheduleOf(seed: number, seconds: number) {
  if (!(seconds >= MIN_SECONDS)) throw new Error(`a soak takes at least ${MIN_SECONDS} seconds`);
  const random = randomFrom(seed);
  return Object.keys(LANES)
    .flatMap((lane) => [...deal(lane, random.below(2 ** 32), seconds)])
    .sort((a, b) => a.atMs - b.atMs);
}

export function describeFault({ lane: _, kind, atMs, forMs, ...details }) {
  const seconds = (ms) => `${(ms / 1_000).toFixed(1)} s`;
  const rest = Object.entries(details).map(([name, value]) => `${name}=${value}`);
  return `${seconds(atMs).padStart(8)}  ${kind.padEnd(8)} for ${seconds(forMs)}  ${rest.join(' ')}`;
}
