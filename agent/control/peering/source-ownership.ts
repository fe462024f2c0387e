import type { ForwardContext } from '../../forward/context.ts';
import type { OverlayDrop } from '../../forward/host.ts';
import { PEERING, STREAM_IDLE_MS } from '../../util/constants.ts';
import { sourceIdOf } from '../../wire/sequence-header.ts';

/** No peer has this name. */
const HOME = '';

/** Which cluster each source of one group is in, so that a peer that may write cannot speak as another's source or crowd it out. */
export class SourceOwnership {
  readonly #context: ForwardContext;
  readonly #sources = new Map<number, { cluster: string; atMs: number }>();
  /** By peer, when each of its streams was last heard. */
  readonly #streams = new Map<string, Map<number, number>>();

  constructor(context: ForwardContext) {
    this.#context = context;
  }

  /** A peer is about to learn of a stream of this cluster. */
  noteOwn(stream: number): void {
    this.#note(stream, HOME);
  }

  /** Returns why the frame is refused, if it is. A group's owner speaks for all other clusters, and so may have more. */
  admit(stream: number, cluster: string, isOwner: boolean): OverlayDrop | undefined {
    if ((this.#sources.get(sourceIdOf(stream))?.cluster ?? cluster) !== cluster) return 'notEntitled';
    const streams = this.#streams.get(cluster) ?? new Map<number, number>();
    if (!streams.has(stream) && streams.size >= PEERING.maxStreams[isOwner ? 'owner' : 'importer']) return 'overLimit';
    this.#streams.set(cluster, streams.set(stream, this.#context.nowMs));
    this.#note(stream, cluster);
    return undefined;
  }

  expire(): void {
    const isIdle = (atMs: number): boolean => this.#context.nowMs - atMs > STREAM_IDLE_MS;
    for (const [source, { atMs }] of this.#sources) if (isIdle(atMs)) this.#sources.delete(source);
    for (const streams of this.#streams.values())
      for (const [id, atMs] of streams) if (isIdle(atMs)) streams.delete(id);
  }

  #note(stream: number, cluster: string): void {
    const known = this.#sources.get(sourceIdOf(stream));
    if (known?.cluster === cluster) known.atMs = this.#context.nowMs;
    else this.#sources.set(sourceIdOf(stream), { cluster, atMs: this.#context.nowMs });
  }
}
