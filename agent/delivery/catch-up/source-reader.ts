import { CATCH_UP } from '../../util/constants.ts';
import type { FrameContent } from '../contents.ts';
import type { LayerStream } from '../layer-stream.ts';
import type { Source } from '../source.ts';
import type { LayerReader, ReaderState } from './layer-reader.ts';

/** Reads the layers of one source in the order in which they were sent. */
export class SourceReader {
  readonly source: Source;
  readonly layers: LayerReader[] = [];
  /** These three are as of the last `review`. `due` is set if it is `ready`. */
  state: ReaderState = 'waiting';
  due: { reader: LayerReader; head: FrameContent; atMs: number } | undefined;
  #waitsSinceMs: number | undefined;
  /** The beginning, on this node's clock and on the source's. */
  readonly #since: { localMs: number; sourceMs: number };
  readonly #layerCount: number;
  readonly #open: (layerStream: LayerStream) => LayerReader;

  constructor(source: Source, layerCount: number, sinceMs: number, open: (layerStream: LayerStream) => LayerReader) {
    this.source = source;
    this.#since = { localMs: sinceMs, sourceMs: sinceMs - source.startedAtMs };
    this.#layerCount = layerCount;
    this.#open = open;
  }

  /** Its next frame may be the oldest of all, and is likely to come soon. */
  get isWorthWaitingFor(): boolean {
    return this.#waitsSinceMs !== undefined && this.source.context.nowMs - this.#waitsSinceMs < CATCH_UP.patienceMs;
  }

  /** Call before each run of frames. */
  prepare(): void {
    // The source's clock becomes better known, but all layers must begin at one time.
    if (!this.layers.some(({ next, layerStream }) => next !== undefined && layerStream.next !== 0))
      this.#since.sourceMs = this.#since.localMs - this.source.startedAtMs;
    for (const layerStream of this.source.layerStreams.slice(0, this.#layerCount)) {
      if (!layerStream) continue;
      const reader = this.layers[layerStream.layer] ?? this.#open(layerStream);
      this.layers[layerStream.layer] = reader;
      const live = this.source.livePosition(layerStream);
      if (live !== undefined) reader.askAhead(live, this.#since.sourceMs);
    }
    this.review();
  }

  review(): void {
    const { source, layers } = this;
    const states = layers.map((reader): ReaderState => {
      const live = source.livePosition(reader.layerStream);
      return live === undefined ? 'waiting' : reader.peek(live, this.#since.sourceMs);
    });
    const isPending = (next: number, layer: number): boolean =>
      (states[layer] === 'ready' || states[layer] === 'waiting') && (layers[layer]?.next ?? 0) < next;
    const reader = layers.find((each) => each?.head && !each.head.header.vector.some(isPending));
    const head = reader?.head;
    this.due = head && { reader, head, atMs: source.startedAtMs + head.header.timeMs };
    const isWaiting = states.includes('waiting') || states.includes('ready');
    this.state = head ? 'ready' : isWaiting ? 'waiting' : states.includes('ahead') ? 'ahead' : 'level';
    this.#waitsSinceMs = this.state === 'waiting' ? (this.#waitsSinceMs ?? source.context.nowMs) : undefined;
  }
}
