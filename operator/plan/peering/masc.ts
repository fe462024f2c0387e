/** MASC's claim and collide (Radoslavov, appendix A) among clusters that are all siblings. */
import { type AddressRange, parseCidr } from '../../../crds/ip.ts';
import { hashOf } from '../inputs/derive.ts';
import { compareText } from '../inputs/objects.ts';
import { type Claim, type ClusterClaims, MAX_CLAIMS } from './advertisement.ts';
import { around, buddyOf, contains, halvesOf, has, overlaps, prefixOf, without } from './blocks.ts';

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
  others: ReadonlyMap<string, ClusterClaims>;
}

export type ClaimedBlock = AddressRange & Omit<Claim, 'prefix'> & { cluster: string };

export const claimedBlocks = (cluster: string, claims: Claim[]): ClaimedBlock[] =>
  claims.map(({ prefix, ...terms }) => ({ ...parseCidr(prefix), ...terms, cluster }));

export const foreignBlocks = (others: ReadonlyMap<string, ClusterClaims>): ClaimedBlock[] =>
  [...others].flatMap(([cluster, { claims }]) => claimedBlocks(cluster, claims));

/** One that is in use wins, then the earlier, and then the cluster that is first by name. Clocks need not agree for both to agree on that. */
const beats = (a: ClaimedBlock, b: ClaimedBlock): boolean =>
  (Number(b.isHeld) - Number(a.isHeld) || a.atMs - b.atMs || compareText(a.cluster, b.cluster)) < 0;

const capacityOf = (blocks: AddressRange[]): number => blocks.reduce((sum, { size }) => sum + size, 0);

/** Of a claim that has lost, only the uncontested parts that are in use remain. */
function concede(claim: ClaimedBlock, foreign: ClaimedBlock[], used: number[]): ClaimedBlock[] {
  const winners = foreign.filter((other) => overlaps(claim, other) && beats(other, claim));
  if (winners.length === 0) return [claim];
  return without(claim, winners)
    .filter((rest) => used.some((address) => has(rest, address)))
    .map((rest) => ({ ...claim, ...rest }));
}

/** Joins buddies that are alike. The later time counts for both, so that nothing gains a seniority that it has not had. */
function merged(
  claims: ClaimedBlock[],
  range: AddressRange,
  areAlike: (a: ClaimedBlock, b: ClaimedBlock) => boolean,
): ClaimedBlock[] {
  for (const claim of claims.filter(({ size }) => size < range.size)) {
    const buddy = claims.find((each) => prefixOf(each) === prefixOf(buddyOf(claim)) && areAlike(each, claim));
    if (!buddy) continue;
    const whole = { ...claim, ...around(claim.first, 2 * claim.size), atMs: Math.max(claim.atMs, buddy.atMs) };
    return merged([...claims.filter((each) => each !== claim && each !== buddy), whole], range, areAlike);
  }
  return claims;
}

/** A claim's buddy if one is free and enough, or else a place by hash in one of the largest free blocks. */
function choose(missing: number, own: ClaimedBlock[], free: AddressRange[], hash: number): AddressRange | undefined {
  const size = 2 ** Math.ceil(Math.log2(Math.max(missing, LEAST_ADDRESSES)));
  const buddy = own
    .map(buddyOf)
    .filter((block) => block.size >= missing && free.some((room) => contains(room, block)))
    .sort((a, b) => b.size - a.size)
    .at(-1);
  const most = Math.max(...free.map((room) => room.size));
  const rooms = free.filter((room) => room.size === most);
  const room = rooms[hash % rooms.length];
  if (buddy || !room) return buddy;
  return around(room.first + (Math.floor(hash / rooms.length) % room.size), Math.min(size, room.size));
}

/** Gives back claims and halves of them that are empty, the youngest first. */
function shrunk(claims: ClaimedBlock[], demand: number, used: number[]): ClaimedBlock[] {
  for (const claim of claims.toSorted((a, b) => b.atMs - a.atMs)) {
    const parts = [claim, ...(claim.size > LEAST_ADDRESSES ? halvesOf(claim).reverse() : [])];
    const spare = parts.find(
      (part) =>
        demand <= OCCUPANCY.least * (capacityOf(claims) - part.size) && !used.some((address) => has(part, address)),
    );
    if (!spare) continue;
    const rest = without(claim, [spare]).map((block) => ({ ...claim, ...block }));
    return shrunk([...claims.filter((each) => each !== claim), ...rest], demand, used);
  }
  return claims;
}

/** What a cluster claims next. It is to be called again and again, and gives the same once nothing is left to do. */
export function nextClaims(claims: Claim[], claimant: Claimant, nowMs: number): Claim[] {
  const { cluster, range, waitMs, used, waiting, occupied } = claimant;
  const foreign = foreignBlocks(claimant.others);
  let own = claimedBlocks(cluster, claims)
    .filter((claim) => contains(range, claim))
    .flatMap((claim) => concede(claim, foreign, used))
    .map((claim) => ({ ...claim, isHeld: claim.isHeld || nowMs - claim.atMs >= waitMs }));
  const free = (): AddressRange[] => without(range, [...foreign, ...own]);
  const addClaim = (block: AddressRange | undefined): void => {
    const added = block && own.length < MAX_CLAIMS ? [{ ...block, cluster, atMs: nowMs, isHeld: false }] : [];
    // A claim keeps its own time for as long as there is room for that.
    const isCrowded = own.length >= MAX_CLAIMS / 2;
    own = merged([...own, ...added], range, (a, b) => a.isHeld === b.isHeld && (isCrowded || a.atMs === b.atMs));
  };

  // Such addresses were given by hand, have outlived a lost peering state, or lie where a winner has since withdrawn.
  for (const address of used) {
    const room = own.some((each) => has(each, address)) ? undefined : free().find((each) => has(each, address));
    if (room) addClaim(around(address, Math.min(room.size, LEAST_ADDRESSES)));
  }
  // An address that has been lost counts too, so that there is one to move to.
  const wanted = used.length + waiting;
  const unusable = occupied.filter(({ first, size }) => size > 1 || !used.includes(first));
  const usable = own.flatMap((each) => without(each, unusable));
  const demand = wanted && wanted + capacityOf(own) - capacityOf(usable);
  const room = free().flatMap((block) => without(block, occupied));
  const missing = Math.ceil(demand / OCCUPANCY.most) - capacityOf(own);
  const joined = merged(own, range, () => true);
  addClaim(missing > 0 ? choose(missing, joined, room, hashOf(`${cluster}/${nowMs}`)) : undefined);
  return shrunk(own, demand, used)
    .sort((a, b) => b.size - a.size || a.first - b.first)
    .slice(0, MAX_CLAIMS)
    .map(({ atMs, isHeld, ...block }) => ({ prefix: prefixOf(block), atMs, isHeld }));
}
