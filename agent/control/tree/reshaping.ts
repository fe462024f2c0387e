import { type Contact, closeness } from '../../wire/contact.ts';
import { type JoinDetails, MoveReason, Willingness } from '../../wire/messages.ts';
import type { Admission, Child, Children } from './children.ts';
import { willingnessOf } from './willingness.ts';

/** Whether it is one of the moves by which a tree forms around its senders. */
export const isReshaping = (reason: number | undefined): boolean =>
  reason === MoveReason.vacancy ||
  reason === MoveReason.swap ||
  reason === MoveReason.rotation ||
  reason === MoveReason.reroot;

const lightestFirst = (children: Child[]): Child[] =>
  children.toSorted((a, b) => (a.weight === b.weight ? a.size - b.size : a.weight - b.weight));

/** The child that gives its place to a child of `sibling`, and takes that one's. */
export function swapPartner(children: Child[], sibling: Child): Child | undefined {
  return lightestFirst(children).find((child) => child !== sibling && Number.isFinite(child.weight));
}

/** For a node that has been told to come here. The tree may have changed since. */
export function judgeReshaping(self: Contact, children: Children, joiner: Contact, details: JoinDetails): Admission {
  const { move, roundTripMs, relaying } = details;
  const others = children.holdingPlaces().filter(({ contact }) => contact.id !== joiner.id);
  if (move?.reason === MoveReason.reroot) return admitFormerRoot(self, children, others, joiner);
  const old = others.find(({ contact }) => contact.id === move?.from);
  if (move?.reason === MoveReason.rotation) return old ? { admit: true, displace: old } : { admit: false };
  if (children.willingness < (relaying?.parentWillingness ?? Willingness.full)) return { admit: false };
  if (children.hasSparePlace) return { admit: !children.isGrowing(roundTripMs) };
  const displace = move?.reason === MoveReason.swap && old && swapPartner(others, old);
  return displace ? { admit: true, displace, successor: old.contact } : { admit: false };
}

/** The new root may have one child too many. The lightest goes under another, by which no domain gets a second way in. */
function admitFormerRoot(self: Contact, children: Children, others: Child[], formerRoot: Contact): Admission {
  if (others.length < children.limit) return { admit: true };
  const ordered = lightestFirst(others);
  const able = ordered.filter((child) => child.relays && willingnessOf(child) >= children.willingness);
  const hosts = [formerRoot, ...able.map(({ contact }) => contact)].sort(
    (a, b) => closeness(self, b) - closeness(self, a),
  );
  for (const displace of ordered) {
    const { contact } = displace;
    const successor = hosts.find((host) => host !== contact && closeness(self, host) >= closeness(self, contact));
    if (successor) return { admit: true, displace, successor };
  }
  return { admit: false };
}
