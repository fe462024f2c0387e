import { type Packet, SwitchPort } from '../../forward/label.ts';
import { RETRY_MS, TRACE_TIMEOUT_MS } from '../../util/constants.ts';
import { decoded, flag, list, optional, record, text, u32, type ValueOf } from '../../wire/codec.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import { contact, duration, id } from '../../wire/messages.ts';
import type { Choice } from '../paths/choice.ts';
import type { Base } from '../paths/context.ts';
import type { Router } from './router.ts';

/** `roundTripMs` is that of the link by which the node was reached, as the node has measured it. */
const stop = record({ name: text, roundTripMs: optional(duration) });
const logbook = record({ origin: contact, goal: contact, group: id, policy: u32, alongMesh: flag, stops: list(stop) });
type Logbook = ValueOf<typeof logbook>;

/** The nodes that a packet has passed, the first one aside. It has arrived if the last is its goal. */
export interface Track {
  stops: ValueOf<typeof stop>[];
  /** From sending it to getting it back. Undefined if it never came back. */
  roundTripMs: number | undefined;
}

export interface Trace {
  /** The way of the data, and the way of the routing tables. */
  path: Track;
  mesh: Track;
}

interface Errand {
  book: Logbook;
  trace: Partial<Trace>;
  startedAtMs: number;
  sentAtMs: number;
  done(trace: Trace): void;
}

const MAX_LOGBOOK_BYTES = 32_768;

function encode(book: Logbook): Buffer {
  const cursor = { buffer: Buffer.alloc(MAX_LOGBOOK_BYTES), offset: 0 };
  logbook.write(cursor, book);
  return cursor.buffer.subarray(0, cursor.offset);
}

/** Sends packets in which every node on the way signs its name. The goal, or the node that knows no way on, returns them. */
export class Tracer {
  readonly #base: Base;
  readonly #router: Router;
  readonly #legToward: (goal: Contact, group: number) => Choice;
  readonly #errands = new Map<string, Errand>();
  #serial = 0;

  /** `legToward` gives the next leg of a group's data, or of unbound data if the group is zero. */
  constructor(base: Base, router: Router, legToward: (goal: Contact, group: number) => Choice) {
    this.#base = base;
    this.#router = router;
    this.#legToward = legToward;
    router.switch.bind(SwitchPort.trace, {
      deliver: (packet, hop) => this.#sign(packet, hop, (book) => this.#passOn(book, packet.sourcePort)),
      inspect: (packet, hop, isStuck) =>
        this.#sign(packet, hop, (book) => {
          if (isStuck) this.#giveBack(book, packet.sourcePort);
          else packet.payload = encode(book);
        }),
    });
  }

  start(goal: Contact, group: number, done: (trace: Trace) => void): void {
    const { self, nowMs } = this.#base;
    const port = `${SwitchPort.trace}-${this.#serial++}`;
    const book = {
      origin: self,
      goal,
      group,
      policy: this.#legToward(goal, group).policy,
      alongMesh: false,
      stops: [],
    };
    const errand: Errand = { book, trace: {}, startedAtMs: nowMs, sentAtMs: Number.NEGATIVE_INFINITY, done };
    this.#errands.set(port, errand);
    this.#router.switch.bind(port, {
      deliver: ({ payload }) => {
        const { stops, alongMesh } = decoded(() => logbook.read({ buffer: payload, offset: 0 })) ?? {};
        if (stops)
          errand.trace[alongMesh ? 'mesh' : 'path'] ??= { stops, roundTripMs: this.#base.nowMs - errand.sentAtMs };
      },
    });
  }

  handleTick(): void {
    const { nowMs } = this.#base;
    for (const [port, errand] of this.#errands) {
      const { book, trace, startedAtMs, sentAtMs, done } = errand;
      if ((trace.path && trace.mesh) || nowMs - startedAtMs > TRACE_TIMEOUT_MS) {
        const lost = { stops: [], roundTripMs: undefined };
        this.#errands.delete(port);
        this.#router.switch.unbind(port);
        done({ path: trace.path ?? lost, mesh: trace.mesh ?? lost });
        continue;
      }
      // A path that nothing has used yet is first given the time to be measured, and to find a detour.
      const { prober, isOpen } = this.#legToward(book.goal, book.group);
      const isReady = (isOpen && prober.recentMs !== undefined) || nowMs - startedAtMs > TRACE_TIMEOUT_MS / 2;
      if (!isReady || nowMs - sentAtMs < 4 * Math.max(prober.timeoutMs, RETRY_MS)) continue;
      errand.sentAtMs = nowMs;
      if (!trace.path) this.#passOn(book, port);
      const course = { to: book.goal, through: 'mesh', policy: book.policy } as const;
      if (!trace.mesh) this.#router.switch.send(course, SwitchPort.trace, encode({ ...book, alongMesh: true }), port);
    }
  }

  #sign({ payload }: Packet, hop: Peer, proceed: (book: Logbook) => void): void {
    const book = decoded(() => logbook.read({ buffer: payload, offset: 0 }));
    if (!book || payload.length > MAX_LOGBOOK_BYTES / 2) return this.#base.host.countDrop('malformedFrame');
    book.stops.push({ name: this.#base.self.name, roundTripMs: this.#router.links.get(hop.id)?.prober.smoothedMs });
    proceed(book);
  }

  #passOn(book: Logbook, replyPort: string): void {
    const leg = book.goal.id === this.#base.self.id ? undefined : this.#legToward(book.goal, book.group);
    const course = leg?.direct ? { to: leg.reach.peer, through: leg.direct, policy: leg.policy } : leg?.detour;
    if (course) this.#router.switch.send(course, SwitchPort.trace, encode(book), replyPort);
    else if (book.stops.length > 0) this.#giveBack(book, replyPort);
  }

  /** It is no part of the group's data, so it may take any way back. */
  #giveBack(book: Logbook, port: string): void {
    const { origin: to } = book;
    const first = this.#router.paths.get(to.id)?.control.detour ?? { to, through: to, policy: 0 };
    for (const course of [first, { to, through: 'mesh', policy: 0 } as const])
      this.#router.switch.send(course, port, encode(book));
  }
}
