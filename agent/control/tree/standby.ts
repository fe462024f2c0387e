import { STANDBY_PROBE_MS } from '../../util/constants.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import type { MessageOf } from '../../wire/messages.ts';
import type { RouterContext } from '../router/context.ts';
import type { Candidates } from './candidates.ts';
import type { Parent } from './uplink.ts';

/** Trials number their probes from one. */
const STANDBY_SERIAL = 0;

/**
 * The member to turn to when the parent fails, without asking a router. It is the one that the parent names: its own
 * parent or, if it is the root, the child that would replace it. While that one does not answer, any candidate will do that is not below the parent.
 */
export class Standby {
  readonly #context: RouterContext;
  readonly #group: number;
  readonly #candidates: Candidates;
  #ready: { contact: Contact; untilMs: number } | undefined;
  #asked: Contact[] = [];
  #index = 0;
  #dueAtMs = 0;

  constructor(context: RouterContext, group: number, candidates: Candidates) {
    this.#context = context;
    this.#group = group;
    this.#candidates = candidates;
  }

  get contact(): Contact | undefined {
    return this.#ready && this.#context.nowMs < this.#ready.untilMs ? this.#ready.contact : undefined;
  }

  /** The one that the parent names, even before it has answered, unless it is known to be silent. */
  bestFor({ alternative }: Parent): Contact | undefined {
    return (alternative && this.#asked[0]?.id === alternative.id && this.contact) || alternative;
  }

  take(): Contact | undefined {
    const { contact } = this;
    this.reset();
    return contact;
  }

  reset(): void {
    this.#ready = undefined;
    this.#asked = [];
  }

  probe({ contact: parent, alternative }: Parent): void {
    const { control, self, nowMs } = this.#context;
    if (this.contact && this.contact.id === alternative?.id && nowMs < this.#dueAtMs) return;
    this.#dueAtMs = nowMs + STANDBY_PROBE_MS;
    const isSilent = alternative && this.#asked[0]?.id === alternative.id && this.contact?.id !== alternative.id;
    const others = isSilent ? this.#candidates.within(parent) : [];
    const other = isSilent && (this.contact ?? others[this.#index++ % others.length]);
    this.#asked = [...(alternative ? [alternative] : []), ...(other ? [other] : [])];
    for (const peer of this.#asked) {
      control.send(peer, {
        type: 'probe',
        group: this.#group,
        serial: STANDBY_SERIAL,
        every: 0,
        child: self,
        details: { size: 1, relays: true, roundTripMs: 0, move: undefined, relaying: undefined },
      });
    }
  }

  handleProbeReply(from: Peer, { serial, ancestors }: MessageOf<'probeReply'>, parent: Parent): void {
    const { self, nowMs } = this.#context;
    const contact = this.#asked.find(({ id }) => id === from.id);
    if (serial !== STANDBY_SERIAL || !contact || ancestors.includes(self.id)) return;
    const isNamed = contact.id === parent.alternative?.id;
    if (isNamed || (!ancestors.includes(parent.contact.id) && this.contact?.id !== this.#asked[0]?.id)) {
      this.#ready = { contact, untilMs: nowMs + 2.5 * STANDBY_PROBE_MS };
    }
  }
}
