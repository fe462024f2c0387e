import { RunMap } from '../util/collections.ts';

/** Memory that holds many frames, and is used again when the last of them has gone. */
interface Slab {
  readonly id: number;
  readonly bytes: Buffer;
  end: number;
  frames: number;
}

const MAX_SLAB_BYTES = 65_536;
/** A new slab is this share of what its history holds, so that a thin stream wastes little. */
const SLAB_SHARE = 1 / 8;

/** Where one history keeps its frames' bytes. A frame's place is a number, which says its slab and its offset. */
export class Slabs {
  readonly #byId = new RunMap<Slab>();
  #open: Slab | undefined;
  #spare: Slab | undefined;
  #lastId = 0;

  store(frame: Buffer, start: number, length: number, heldBytes: number): number {
    if (!this.#open || this.#open.end + length > this.#open.bytes.length) {
      const size = Math.max(Math.min(Math.floor(heldBytes * SLAB_SHARE), MAX_SLAB_BYTES), length);
      this.#open = this.#spare ?? { id: ++this.#lastId, bytes: Buffer.allocUnsafe(size), end: 0, frames: 0 };
      this.#spare = undefined;
      this.#byId.set(this.#open.id, this.#open);
    }
    const slab = this.#open;
    const place = slab.id * MAX_SLAB_BYTES + slab.end;
    slab.end += frame.copy(slab.bytes, slab.end, start, start + length);
    slab.frames++;
    return place;
  }

  view(place: number, length: number): Buffer {
    return this.#slabAt(place).bytes.subarray(place % MAX_SLAB_BYTES, (place % MAX_SLAB_BYTES) + length);
  }

  release(place: number): void {
    const slab = this.#slabAt(place);
    if (--slab.frames > 0) return;
    this.#byId.delete(slab.id);
    slab.end = 0;
    if (slab === this.#open) this.#open = this.#spare = undefined;
    else if (slab.bytes.length === MAX_SLAB_BYTES) this.#spare = slab;
  }

  #slabAt(place: number): Slab {
    return this.#byId.get(Math.floor(place / MAX_SLAB_BYTES)) as Slab;
  }
}
