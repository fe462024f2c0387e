/** MASC's claim and collide (Radoslavov, appendix A) among clusters that are all siblings. */
import { type AddressRange, parseCidr } from '../../../crds/ip.ts';
import { lotOf } from '../derive.ts';
import { compareText } from '../objects.ts';
import { around, buddyOf, contains, halvesOf, has, overlaps, prefixOf, without } from './blocks.ts';
import { type Claim, type Holding, MAX_CLAIMS } from './bulletin.ts';

/** A pool grows when more of it is wanted than the first share, and shrinks as long as no more than the second is. */
const OCCUPANCY = { most: 0.75, least: 0.5 };
const LEAST_ADDRESSES = 16;

export interface Claimant {
  cluster: string;
  range: AddressRange;
  waitMs: number;
  /** The addresses of the range that this cluster's groups have, and how many groups wait for one. */
  used: number[];
  waiting: number;
  /** What peers export within the range, and the ranges that this cluster does. Nothing there can be given out. */
  occupied: AddressRange[];
  others: ReadonlyMap<string, Holding>;
}

export type Stake = AddressRange & Omit<Claim, 'prefix'> & { cluster: string };

export const stakesOf = (cluster: string, claims: Claim[]): Stake[] =>
  claims.map(({ prefix, ...terms }) => ({ ...parseCidr(prefix), ...terms, cluster }));

export const foreignStakes = (others: ReadonlyMap<string, Holding>): Stake[] =>
  [...others].flatMap(([cluster, { claims }]) => stakesOf(cluster, claims));

/** One that is in use wins, then the earlier, and then the cluster that is first by name. Clocks need not agree for both to agree on that. */
const beats = (a: Stake, b: Stake): boolean =>
  (Number(b.isHeld) - Number(a.isHeld) || a.atMs - b.atMs || compareText(a.cluster, b.cluster)) < 0;

const capacityOf = (blocks: AddressRange[]): number => blocks.reduce((sum, { size }) => sum + size, 0);

/** Of a stake that has lost, only the uncontested parts that are in use remain. */
function concede(stake: Stake, foreign: Stake[], used: number[]): Stake[] {
  const winners = foreign.filter((other) => overlaps(stake, other) && beats(other, stake));
  if (winners.length === 0) return [stake];
  return without(stake, winners)
    .filter((rest) => used.some((address) => has(rest, address)))
    .map((rest) => ({ ...stake, ...rest }));
}

/** Joins buddies that are alike. The later time counts for both, so that nothing gains a seniority that it has not had. */
function merged(stakes: Stake[], range: AddressRange, areAlike: (a: Stake, b: Stake) => boolean): Stake[] {
  for (const stake of stakes.filter(({ size }) => size < range.size)) {
    const buddy = stakes.find((each) => prefixOf(each) === prefixOf(buddyOf(stake)) && areAlike(each, stake));
    if (!buddy) continue;
    const whole = { ...stake, ...around(stake.first, 2 * stake.size), atMs: Math.max(stake.atMs, buddy.atMs) };
    return merged([...stakes.filter((each) => each !== stake && each !== buddy), whole], range, areAlike);
  }
  return stakes;
}

/** A stake's buddy if one is free and enough, or else a place by lot in one of the largest free blocks. */
function choose(missing: number, own: Stake[], free: AddressRange[], lot: number): AddressRange | undefined {
  const size = 2 ** Math.ceil(Math.log2(Math.max(missing, LEAST_ADDRESSES)));
  const buddy = own
    .map(buddyOf)
    .filter((block) => block.size >= missing && free.some((room) => contains(room, block)))
    .sort((a, b) => b.size - a.size)
    .at(-1);
  const most = Math.max(...free.map((room) => room.size));
  const rooms = free.filter((room) => room.size === most);
  const room = rooms[lot % rooms.length];
  if (buddy || !room) return buddy;
  return around(room.first + (Math.floor(lot / rooms.length) % room.size), Math.min(size, room.size));
}

/** Gives back stakes and halves of them that are empty, the youngest first. */
function shrunk(stakes: Stake[], demand: number, used: number[]): Stake[] {
  for (const stake of stakes.toSorted((a, b) => b.atMs - a.atMs)) {
    const parts = [stake, ...(stake.size > LEAST_ADDRESSES ? halvesOf(stake).reverse() : [])];
    const spare = parts.find(
      (part) =>
        demand <= OCCUPANCY.least * (capacityOf(stakes) - part.size) && !used.some((address) => has(part, address)),
    );
    if (!spare) continue;
    const rest = without(stake, [spare]).map((block) => ({ ...stake, ...block }));
    return shrunk([...stakes.filter((each) => each !== stake), ...rest], demand, used);
  }
  return stakes;
}

/** What a cluster claims next. It is to be called again and again, and gives the same once nothing is left to do. */
export function nextClaims(claims: Claim[], claimant: Claimant, nowMs: number): Claim[] {
  const { cluster, range, waitMs, used, waiting, occupied } = claimant;
  const foreign = foreignStakes(claimant.others);
  let own = stakesOf(cluster, claims)
    .filter((stake) => contains(range, stake))
    .flatMap((stake) => concede(stake, foreign, used))
    .map((stake) => ({ ...stake, isHeld: stake.isHeld || nowMs - stake.atMs >= waitMs }));
  const free = (): AddressRange[] => without(range, [...foreign, ...own]);
  const stake = (block: AddressRange | undefined): void => {
    const added = block && own.length < MAX_CLAIMS ? [{ ...block, cluster, atMs: nowMs, isHeld: false }] : [];
    // A stake keeps its own time for as long as there is room for that.
    const isCrowded = own.length >= MAX_CLAIMS / 2;
    own = merged([...own, ...added], range, (a, b) => a.isHeld === b.isHeld && (isCrowded || a.atMs === b.atMs));
  };

  // Such addresses were given by hand, have outlived a ledger, or lie where a winner has since withdrawn.
  for (const address of used) {
    const room = own.some((each) => has(each, address)) ? undefined : free().find((each) => has(each, address));
    if (room) stake(around(address, Math.min(room.size, LEAST_ADDRESSES)));
  }
  // An address that has been lost counts too, so that there is one to move to.
  const wanted = used.length + waiting;
  const usable = own.flatMap((each) =>
    without(
      each,
      occupied.filter(({ first, size }) => size > 1 || !used.includes(first)),
    ),
  );
  const demand = wanted && wanted + capacityOf(own) - capacityOf(usable);
  const room = free().flatMap((block) => without(block, occupied));
  const missing = Math.ceil(demand / OCCUPANCY.most) - capacityOf(own);
  stake(
    missing > 0
      ? choose(
          missing,
          merged(own, range, () => true),
          room,
          lotOf(`${cluster}/${nowMs}`),
        )
      : undefined,
  );
  return shrunk(own, demand, used)
    .sort((a, b) => b.size - a.size || a.first - b.first)
    .slice(0, MAX_CLAIMS)
    .map(({ atMs, isHeld, ...block }) => ({ prefix: prefixOf(block), atMs, isHeld }));
}
