import type { Assignment, RouterConfig } from '../../bus/config.ts';
import type { Overlay } from '../control/overlay.ts';
import type { NodeDirectory } from '../ports/client/channel.ts';
import { keepNewest } from '../util/collections.ts';
import { type Contact, nodeId } from '../wire/contact.ts';
import { endpointOf } from './transport/transport.ts';

const FRESH_MS = 60_000;
const MAX_ENTRIES = 16_384;

/** Resolves to null if the fleet has no such node, and to undefined if the operator does not answer. */
export type AskOperator = (name: string) => Promise<RouterConfig | null | undefined>;

interface DirectoryView {
  readonly overlay: Overlay | undefined;
  readonly assignment: Pick<Assignment, 'port'> | null;
  readonly nowMs: number;
}

/** Finds nodes by name. The operator is asked only for one that this node has no dealings with, and old answers outlast it. */
export class Directory implements NodeDirectory {
  readonly #plane: DirectoryView;
  readonly #ask: AskOperator;
  readonly #known = new Map<string, { contact: Contact; atMs: number }>();

  constructor(plane: DirectoryView, ask: AskOperator) {
    this.#plane = plane;
    this.#ask = ask;
  }

  contactOf({ name, address, location = [] }: RouterConfig): Contact {
    return { name, id: nodeId(name), endpoint: endpointOf(address, this.#plane.assignment?.port ?? 0), location };
  }

  note(contact: Contact): void {
    this.#known.delete(contact.name);
    this.#known.set(contact.name, { contact, atMs: this.#plane.nowMs });
    keepNewest(this.#known, MAX_ENTRIES);
  }

  get(name: string): Contact | undefined {
    return this.#inTouch(name) ?? this.#known.get(name)?.contact;
  }

  /** Resolves as `AskOperator` does. */
  async find(name: string): Promise<Contact | null | undefined> {
    const near = this.#inTouch(name);
    if (near) this.note(near);
    if (this.#plane.nowMs - (this.#known.get(name)?.atMs ?? Number.NEGATIVE_INFINITY) < FRESH_MS) return this.get(name);
    const router = await this.#ask(name);
    if (router) this.note(this.contactOf(router));
    return router === null ? null : this.get(name);
  }

  #inTouch(name: string): Contact | undefined {
    const { overlay } = this.#plane;
    const link = overlay?.router.links.get(nodeId(name));
    return name === overlay?.self.name ? overlay.self : link?.hello?.contact;
  }
}
