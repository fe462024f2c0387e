import { MAX_CANDIDATES } from '../../util/constants.ts';
import { type Contact, closeness } from '../../wire/contact.ts';
import type { RouterContext } from '../router/context.ts';
import type { Child } from './children.ts';

/**
 * The members that this node could take as its parent. The first come from the routers that it paints. Later ones travel
 * along the tree, so that the rendezvous does no work for a member once it has joined.
 */
export class Candidates {
  readonly #context: RouterContext;
  /** The most promising last. */
  #members: Contact[] = [];
  /** The members of the parent's last gossip that were drawn at random. Each goes on to one child, so none becomes popular. */
  #gossiped: Contact[] = [];

  constructor(context: RouterContext) {
    this.#context = context;
  }

  get size(): number {
    return this.#members.length;
  }

  /** Those that share every domain with this node that its parent does, most promising first. */
  within(parent: Contact): Contact[] {
    const { self } = this.#context;
    const shared = closeness(self, parent);
    return this.#members.filter((member) => member.id !== parent.id && closeness(self, member) >= shared).reverse();
  }

  /** What gossip brings displaces only the least promising, and `promising` members go before all others. */
  add(members: Contact[], promising = false): void {
    for (const member of members) {
      const index = this.#members.findIndex(({ id }) => id === member.id);
      if (member.id === this.#context.self.id || (index !== -1 && !promising)) continue;
      if (index !== -1) this.#members.splice(index, 1);
      else if (this.#members.length >= MAX_CANDIDATES) this.#members.shift();
      this.#members.splice(promising ? this.#members.length : this.#members.length >> 1, 0, member);
    }
  }

  handleGossip(members: Contact[]): void {
    this.#gossiped = members.slice(-4, -1);
    this.add(members);
  }

  remove(id: number): void {
    this.#members = this.#members.filter((member) => member.id !== id);
  }

  /** Each member of this node's subtree is as likely as any other. */
  drawFrom(children: Child[]): Contact {
    const { self, random } = this.#context;
    let draw = random() * children.reduce((sum, { size }) => sum + size, 1);
    for (const { size, member } of children) {
      if (draw < size) return member;
      draw -= size;
    }
    return self;
  }

  /** For each child: perhaps a member from elsewhere, one from below its siblings, and one of those. */
  gossipFor(children: Child[], staying: Child[]): Map<Child, Contact[]> {
    const { self, random } = this.#context;
    const oneOf = <T>(items: T[]): T[] => items.splice(Math.floor(random() * items.length), 1);
    const suits = ({ contact }: Child, member: Contact): boolean =>
      member.id !== self.id && member.id !== contact.id && closeness(contact, member) >= closeness(contact, self);
    const gossip = new Map(children.map((child): [Child, Contact[]] => [child, []]));
    for (const member of this.#gossiped.splice(0)) {
      for (const child of oneOf(children.filter((each) => suits(each, member)))) gossip.get(child)?.push(member);
    }
    for (const [child, members] of gossip) {
      const siblings = staying.filter((other) => other !== child);
      members.push(...[this.drawFrom(siblings)].filter((member) => suits(child, member)));
      members.push(...oneOf(siblings.map(({ contact }) => contact).filter((member) => suits(child, member))));
    }
    return gossip;
  }
}
