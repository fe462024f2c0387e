export interface RootpathEntry {
  id: number;
  switchstamp: number;
}

/** The most that a message holds. */
const LAST_SWITCHSTAMP = 2 ** 32 - 1;

/**
 * The nodes from the root down to this one (Yoid). A node that takes a new parent raises its switchstamp above all
 * those of its new ancestors. If simultaneous switches close a loop, the node with the highest switchstamp breaks it.
 */
export class Rootpath {
  readonly #selfId: number;
  #switchstamp = 0;
  #entries: RootpathEntry[] = [];
  /** The first entry is a root, and not a node in search of a parent. */
  rooted = false;
  inLoop = false;
  /** Changes whenever the children must be told. */
  revision = 0;

  constructor(selfId: number) {
    this.#selfId = selfId;
    this.reset(false);
  }

  get entries(): RootpathEntry[] {
    return this.#entries;
  }

  includes(id: number): boolean {
    return this.#entries.some((entry) => entry.id === id);
  }

  /** This node has no parent: it is the root, or it is searching. */
  reset(rooted: boolean): void {
    this.inLoop = false;
    this.#set([], rooted);
  }

  /** Returns false if the path is a loop that this node must break. */
  adopt(parentPath: RootpathEntry[], rooted: boolean, isNewParent: boolean): boolean {
    const ownIndex = parentPath.findIndex(({ id }) => id === this.#selfId);
    this.inLoop = ownIndex !== -1;
    if (this.inLoop) {
      const loop = parentPath.slice(ownIndex + 1);
      if (isNewParent || loop.every((entry) => this.#outranks(entry))) return false;
      this.#set(loop, false);
      return true;
    }
    if (isNewParent)
      this.#switchstamp = Math.max(
        this.#switchstamp,
        ...parentPath.map((e) => Math.min(e.switchstamp + 1, LAST_SWITCHSTAMP)),
      );
    this.#set(parentPath, rooted);
    return true;
  }

  #outranks({ id, switchstamp }: RootpathEntry): boolean {
    return this.#switchstamp > switchstamp || (this.#switchstamp === switchstamp && this.#selfId > id);
  }

  #set(ancestors: RootpathEntry[], rooted: boolean): void {
    const entries = [...ancestors, { id: this.#selfId, switchstamp: this.#switchstamp }];
    const old = this.#entries;
    const same =
      rooted === this.rooted &&
      entries.length === old.length &&
      entries.every(({ id, switchstamp }, index) => id === old[index]?.id && switchstamp === old[index].switchstamp);
    if (same) return;
    this.#entries = entries;
    this.rooted = rooted;
    this.revision++;
  }
}
