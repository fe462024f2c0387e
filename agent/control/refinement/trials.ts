import type { TreeEntry } from '../../forward/trees.ts';
import {
  MAX_CANDIDATES,
  MAX_TRIAL_PAUSE_MS,
  MAX_TRIALS,
  MIN_LEAD_MS,
  REFRESH_MS,
  SAMPLES_PER_SECOND,
  SAMPLES_PER_TRIAL,
  SOFT_STATE_MS,
  TRIAL_TIMEOUT_MS,
} from '../../util/constants.ts';
import type { Contact, Peer } from '../../wire/contact.ts';
import { type MessageOf, MoveReason } from '../../wire/messages.ts';
import type { RouterContext } from '../router/context.ts';
import type { Tree } from '../tree/tree.ts';
import { type ArrivalSample, Arrivals, REMEMBERED_SAMPLES } from './arrivals.ts';
import type { UpstreamLag } from './upstream-lag.ts';

interface Trial {
  contact: Contact;
  startedAtMs: number;
  probe: { serial: number; sentAtMs: number };
  answer?: MessageOf<'probeReply'> & { roundTripMs: number; atMs: number };
  samples: ArrivalSample[];
  /** The most by which processors on the present way have held frames up while the samples were taken. */
  lagMs: number;
}

/**
 * Yoid's latency refinement. A candidate parent says over a tentative link when it has certain frames, and this node compares
 * that with their arrival from its parent. It moves only for a lead that nearly every sample shows, and that busy processors on the present
 * way do not explain.
 */
export class Trials {
  readonly #context: RouterContext;
  readonly #entry: TreeEntry;
  readonly #tree: Tree;
  readonly #lag: UpstreamLag;
  readonly #arrivals = new Arrivals();
  /** Candidates that have been tried since anything last changed. */
  readonly #tried = new Set<number>();
  #trials: Trial[] = [];
  #serial = 0;
  #every = 1;
  #pause = { untilMs: 0, forMs: 0 };
  #position = { revision: -1, roundTripMs: 0 };

  constructor(context: RouterContext, entry: TreeEntry, tree: Tree, lag: UpstreamLag) {
    this.#context = context;
    this.#entry = entry;
    this.#tree = tree;
    this.#lag = lag;
  }

  get size(): number {
    return this.#trials.length + this.#tried.size + this.#arrivals.size;
  }

  /** Frames whose number is a multiple of this are timed. Zero while there is no trial. */
  get sampleEvery(): number {
    return this.#trials.length > 0 ? this.#every : 0;
  }

  handleArrival(stream: number, sequence: number): void {
    if (sequence % this.sampleEvery === 0)
      this.#arrivals.note('frame', { stream, sequence, atMs: this.#context.nowMs });
  }

  handleProbeReply(from: Peer, probeReply: MessageOf<'probeReply'>): void {
    const { nowMs } = this.#context;
    const trial = this.#trials.find(
      ({ contact, probe }) => contact.id === from.id && probe.serial === probeReply.serial,
    );
    if (!trial) return;
    const roundTripMs = Math.min(nowMs - trial.probe.sentAtMs, trial.answer?.roundTripMs ?? Number.POSITIVE_INFINITY);
    const neighbors = [...(trial.answer?.neighbors ?? []), ...probeReply.neighbors].slice(0, MAX_CANDIDATES);
    trial.answer = { ...probeReply, neighbors, roundTripMs, atMs: nowMs };
  }

  handleSample(from: Peer, { stream, sequence }: MessageOf<'sample'>): void {
    const sample = { stream, sequence, atMs: this.#context.nowMs };
    if (from.id === this.#tree.parent?.id) return this.#arrivals.note('sample', sample);
    const samples = this.#trials.find(({ contact }) => contact.id === from.id)?.samples;
    if (samples?.push(sample) === REMEMBERED_SAMPLES) samples.shift();
  }

  /** Call twice a refresh, with the rate of frames from the parent. Without them there is nothing to refine. */
  review(framesPerSecond: number, mayMove: boolean): void {
    const { paths, nowMs } = this.#context;
    const { workingParent: parent, rootpath, search, uplink } = this.#tree;
    if (!parent || !rootpath.rooted || this.#tree.leaving) return this.#end(this.#trials);
    this.#arrivals.viaGateway = this.#entry.counters.isParentIndirect;
    const roundTripMs = paths.roundTripMs(parent.id) ?? 0;
    const hasSlowed = roundTripMs > this.#position.roundTripMs + Math.max(MIN_LEAD_MS, this.#position.roundTripMs / 4);
    if (hasSlowed || rootpath.revision !== this.#position.revision)
      this.#restart(roundTripMs, uplink.parent?.alternative);
    this.#position.roundTripMs = Math.min(this.#position.roundTripMs, roundTripMs || Number.POSITIVE_INFINITY);

    const minLeadMs = roundTripMs > 2 * MIN_LEAD_MS ? Math.max(MIN_LEAD_MS / 2, roundTripMs / 12) : MIN_LEAD_MS;
    for (const trial of this.#trials) trial.lagMs = Math.max(trial.lagMs, this.#lag.fromParentMs);
    const moves = this.#trials
      .map((trial) => ({
        to: trial.contact,
        roundTripMs: trial.answer?.roundTripMs,
        leadMs: this.#conclude(trial, minLeadMs) ?? 0,
      }))
      .filter(({ leadMs }) => leadMs > 0)
      .sort((a, b) => b.leadMs - a.leadMs);
    if (mayMove && moves.length > 0 && !search.target)
      search.startMoves(moves.map((move) => ({ ...move, reason: MoveReason.shortcut })));
    if (this.#trials.length === 0 && framesPerSecond > 0) {
      this.#every = 2 ** Math.max(Math.round(Math.log2(framesPerSecond / SAMPLES_PER_SECOND)), 0);
      if (moves.length === 0 && nowMs >= this.#pause.untilMs) this.#begin(parent);
    }
    for (const trial of this.#trials) {
      const isDue = trial.answer ? nowMs - trial.probe.sentAtMs >= REFRESH_MS : trial.probe.serial === 0;
      if (isDue) this.#probe(trial, this.#every);
    }
    if (this.#arrivals.viaGateway && this.#trials.length > 0) this.#sendProbe(parent, this.#every);
  }

  /** Earlier trials were against another path, so they no longer say anything. */
  #restart(roundTripMs: number, grandparent: Contact | undefined): void {
    this.#position = { revision: this.#tree.rootpath.revision, roundTripMs: roundTripMs || Number.POSITIVE_INFINITY };
    this.#pause = { untilMs: 0, forMs: 0 };
    this.#end(this.#trials);
    this.#tried.clear();
    if (grandparent) this.#tree.candidates.add([grandparent], true);
  }

  #begin(parent: Contact): void {
    const { nowMs } = this.#context;
    const { candidates, children, rootpath, search, uplink } = this.#tree;
    // The grandparent may lie outside the domain, since it lets a child in only in its parent's stead.
    const named = uplink.parent?.alternative;
    const grandparent = named && rootpath.includes(named.id) ? [named] : [];
    const eligible = [...new Map([...grandparent, ...candidates.within(parent)].map((c) => [c.id, c])).values()].filter(
      ({ id }) => id !== search.heldDownId && !children.get(id),
    );
    const untried = eligible.filter(({ id }) => !this.#tried.has(id));
    if (untried.length === 0 || this.#tried.size >= 4 * MAX_CANDIDATES) this.#tried.clear();
    const probe = { serial: 0, sentAtMs: Number.NEGATIVE_INFINITY };
    this.#trials = untried
      .slice(0, MAX_TRIALS)
      .map((contact) => ({ contact, startedAtMs: nowMs, probe, samples: [], lagMs: this.#lag.fromParentMs }));
    for (const { contact } of this.#trials) this.#tried.add(contact.id);
    const forMs = Math.min(1.4 * this.#pause.forMs + REFRESH_MS / 4, MAX_TRIAL_PAUSE_MS);
    this.#pause = { untilMs: nowMs + forMs, forMs };
  }

  /** Ends a trial whose outcome is clear, and returns its lead if this node should move. */
  #conclude(trial: Trial, leadWithoutLagMs: number): number | undefined {
    const { self, nowMs } = this.#context;
    const { contact, answer, startedAtMs } = trial;
    const minLeadMs = leadWithoutLagMs + trial.lagMs;
    const { samples, assuredMs, hopedMs } = this.#arrivals.leadOf(trial.samples);
    const isSilent = answer ? nowMs - answer.atMs > SOFT_STATE_MS : nowMs - startedAtMs > REFRESH_MS;
    const isUnfit = isSilent || answer?.ancestors.includes(self.id);
    const hasTime = nowMs - startedAtMs < TRIAL_TIMEOUT_MS;
    // A lead that lag may explain says nothing of the candidate, so the trial begins again.
    if (!isUnfit && hasTime && answer?.room && assuredMs >= leadWithoutLagMs && assuredMs < minLeadMs) {
      Object.assign(trial, { samples: [], lagMs: this.#lag.fromParentMs });
      return undefined;
    }
    const isHopeless = samples >= 3 && (hopedMs < minLeadMs || answer?.room === false);
    const isComplete = answer && samples >= (assuredMs >= 2 * MIN_LEAD_MS ? SAMPLES_PER_TRIAL / 2 : SAMPLES_PER_TRIAL);
    if (!isUnfit && !isHopeless && !isComplete && hasTime) return undefined;
    this.#end([trial]);
    this.#tree.candidates.remove(contact.id);
    if (isUnfit || !answer || !(assuredMs >= minLeadMs)) return undefined;
    // The neighbours of a member that is ahead are likely to be ahead too.
    this.#tree.candidates.add(
      answer.neighbors.filter(({ id }) => !this.#tried.has(id)),
      true,
    );
    return isComplete && answer.room ? assuredMs : undefined;
  }

  #end(trials: Trial[]): void {
    for (const trial of trials) if (trial.answer) this.#probe(trial, 0);
    this.#trials = this.#trials.filter((trial) => !trials.includes(trial));
  }

  #probe(trial: Trial, every: number): void {
    trial.probe = {
      serial: this.#sendProbe(trial.contact, every, trial.answer?.roundTripMs),
      sentAtMs: this.#context.nowMs,
    };
  }

  #sendProbe(to: Peer, every: number, roundTripMs?: number): number {
    const { control, self } = this.#context;
    const details = this.#tree.details(MoveReason.shortcut, roundTripMs);
    this.#serial = (this.#serial % 0xffff) + 1;
    control.send(to, { type: 'probe', group: this.#entry.id, serial: this.#serial, every, child: self, details });
    return this.#serial;
  }
}
