import { MAX_PARTS_ON_PATH, MAX_VECTORS, VECTORS_PER_MESSAGE } from '../../util/constants.ts';
import { Resender } from '../../util/resender.ts';
import type { MessageOf, Vector } from '../../wire/messages.ts';
import { keyOf } from './table.ts';

type Update = MessageOf<'vectors'>;

/** The serial of the empty table, from which both sides start. */
export const BLANK = 0;

const isSame = (a: Vector, b: Vector | undefined): boolean =>
  a.distance === b?.distance && a.prefinal === b.prefinal && String(a.summary?.through) === String(b.summary?.through);

/** Tells one neighbour what has changed, one update at a time until it is confirmed. A quiet network thus costs nothing. */
export class UpdateSender {
  isBehind = true;
  readonly #resender: Resender;
  #confirmed = { serial: BLANK, vectors: new Map<number, Vector>() };
  #pending: { serial: number; vectors: Map<number, Vector>; messages: Update[] } | undefined;

  constructor(send: (update: Update) => void, retryMs: (tries: number) => number) {
    this.#resender = new Resender(() => this.#pending?.messages.forEach(send), retryMs);
  }

  get isAwaiting(): boolean {
    return this.#pending !== undefined;
  }

  sendIfDue(nowMs: number): void {
    if (this.#pending) this.#resender.sendIfDue(nowMs);
  }

  /** Makes the next update, if there is anything to say. A first one is made even of nothing. */
  prepare(policy: number, serial: number, all: Map<number, Vector>): void {
    // Each route stands behind that to its pre-final node, so the first ones are a sound table.
    const vectors = all.size > MAX_VECTORS ? new Map(all.entries().take(MAX_VECTORS)) : all;
    const { serial: base, vectors: old } = this.#confirmed;
    const changed = [...vectors.values().filter((vector) => !isSame(vector, old.get(keyOf(vector))))];
    const gone = [...old.keys().filter((key) => !vectors.has(key))];
    this.isBehind = false;
    if (changed.length + gone.length === 0 && base !== BLANK) return;
    const messages: Update[] = [];
    do {
      const message: Update = {
        type: 'vectors',
        policy,
        base,
        serial,
        index: messages.length,
        count: 0,
        vectors: [],
        withdrawn: [],
      };
      let room = VECTORS_PER_MESSAGE;
      for (let vector = changed.at(-1); vector && room > 0; vector = changed.at(-1)) {
        message.vectors.push(changed.pop() as Vector);
        room -= vector.summary ? 2 + vector.summary.through.length / 3 : 1;
      }
      message.withdrawn = gone.splice(0, 2 * room);
      messages.push(message);
    } while (changed.length + gone.length > 0);
    for (const message of messages) message.count = messages.length;
    this.#resender.restart();
    this.#pending = { serial, vectors, messages };
  }

  /** `BLANK` says that the neighbour has nothing, as after a restart. */
  handleConfirmation(serial: number): void {
    if (serial === this.#pending?.serial) this.#confirmed = { serial, vectors: this.#pending.vectors };
    else if (serial === BLANK && this.#confirmed.serial !== BLANK) {
      this.#confirmed = { serial, vectors: new Map() };
      this.isBehind = true;
    } else return;
    this.#pending = undefined;
  }
}

const isUsable = ({ summary }: Vector): boolean => (summary?.through.length ?? 0) <= MAX_PARTS_ON_PATH;

/** What one neighbour has said. An update takes effect whole, so no route is ever seen without the one to its pre-final node. */
export class UpdateReceiver {
  readonly vectors = new Map<number, Vector>();
  serial = BLANK;
  readonly #onOverflow: () => void;
  #partial = { serial: BLANK, entries: 0, messages: new Map<number, Pick<Update, 'vectors' | 'withdrawn'>>() };

  /** `onOverflow` is called when the neighbour has said more than a table may hold, and all of it has been forgotten. */
  constructor(onOverflow: () => void) {
    this.#onOverflow = onOverflow;
  }

  /** Returns the serial to confirm, if any. */
  handleUpdate(update: Update): number | undefined {
    const { base, serial, index, count } = update;
    if (serial === this.serial) return serial;
    if (base !== BLANK && base !== this.serial) return BLANK;
    if (serial !== this.#partial.serial) this.#begin(serial);
    const { messages } = this.#partial;
    if (index < count && !messages.has(index)) this.#keep(update);
    // An update can at most withdraw one whole table and bring another.
    if (this.#partial.entries > 2 * MAX_VECTORS) return this.#overflow();
    if (messages.size < count) return undefined;
    if (base === BLANK) this.vectors.clear();
    for (const { vectors, withdrawn } of messages.values()) {
      for (const key of withdrawn) this.vectors.delete(key);
      for (const vector of vectors) this.vectors.set(keyOf(vector), vector);
    }
    if (this.vectors.size > MAX_VECTORS) return this.#overflow();
    this.#begin(BLANK);
    this.serial = serial;
    return serial;
  }

  #begin(serial: number): void {
    this.#partial = { serial, entries: 0, messages: new Map() };
  }

  /** A route that crosses too many parts is never taken, so it counts as withdrawn. */
  #keep({ index, vectors, withdrawn }: Update): void {
    const unusable = vectors.filter((vector) => !isUsable(vector)).map(keyOf);
    this.#partial.messages.set(index, { vectors: vectors.filter(isUsable), withdrawn: [...withdrawn, ...unusable] });
    this.#partial.entries += Math.max(vectors.length + withdrawn.length, 1);
  }

  #overflow(): number {
    this.#begin(BLANK);
    this.vectors.clear();
    this.serial = BLANK;
    this.#onOverflow();
    return BLANK;
  }
}
