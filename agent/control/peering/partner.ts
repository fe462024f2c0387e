import { CONTROL_TRAFFIC } from '../../forward/datagram.ts';
import { NOTHING } from '../../forward/filter/wish.ts';
import { IDLE_PROBE_INTERVAL_MS, PEERING, REFRESH_MS, SENDER_LINGER_MS } from '../../util/constants.ts';
import { Resender } from '../../util/resender.ts';
import { digestOf } from '../../wire/contact.ts';
import type { Message } from '../../wire/messages.ts';
import { PeerType } from '../../wire/peering.ts';
import type { Base } from '../paths/context.ts';
import type { Border } from './border.ts';
import type { Heading } from './conduit.ts';
import { Crossing, type Share } from './crossing.ts';
import { Election, isUp } from './election.ts';
import type { Gateway } from './handshake.ts';
import type { Session } from './session.ts';
import { Sessions, type SessionsListener } from './sessions.ts';

export interface PartnerSettings {
  name: string;
  secret: Buffer;
  endpoints: string[];
  /** The peers through which it may be reached, and whether others may be reached from it through this cluster. */
  via: string[];
  transit: boolean;
  shares: Share[];
  /** What this cluster's operator has to say to the peer's. */
  bulletin: Buffer;
}

/** What a partner needs of the gateway. */
export interface PartnerOwner extends Pick<SessionsListener, 'datagramBytes' | 'onPending' | 'onOpen' | 'onClose'> {
  borderOf(group: number): Border | undefined;
  /** False while this gateway reaches no other node of its cluster. */
  isAble(): boolean;
  onRelay(session: Session, heading: Heading, body: Buffer): void;
}

/** A session that carries data, or has just ceased to. */
interface Carrier {
  crossings: Map<number, { crossing: Crossing; border: Border }>;
  activeAtMs: number;
}

const NOTHING_MORE = Buffer.alloc(0);

/** All that this gateway does with one peer. */
export class Partner {
  readonly sessions: Sessions;
  readonly election: Election;
  /** Of data, over all sessions. */
  readonly bytes = { sent: 0, received: 0 };
  settings: PartnerSettings;
  /** The peer's bulletin, if it has come on the session that is active now. */
  heard: { bulletin: Buffer; digest: number } | undefined;
  readonly #base: Base;
  readonly #owner: PartnerOwner;
  readonly #carriers = new Map<Session, Carrier>();
  #ownDigest = 0;
  readonly #resender = new Resender(
    () =>
      this.active?.transmit(
        { type: PeerType.bulletin, group: 0, layer: 0 },
        NOTHING_MORE,
        this.settings.bulletin,
        CONTROL_TRAFFIC,
      ),
    () => REFRESH_MS,
  );

  constructor(base: Base, self: Gateway, settings: PartnerSettings, owner: PartnerOwner) {
    this.#base = base;
    this.#owner = owner;
    this.settings = settings;
    this.election = new Election(base, self);
    this.sessions = new Sessions(base, self, settings.name, settings.secret, {
      ...owner,
      onClose: (session) => {
        this.#release(session);
        owner.onClose(session);
      },
      onOpinion: (session) => {
        if (session.farOpinion.isClosing) this.sessions.end(session);
        this.#elect();
      },
      onMessage: (session, message) => this.#handleMessage(session, message),
      onBody: (session, heading, body) => this.#handleBody(session, heading, body),
    });
  }

  get active(): Session | undefined {
    return this.election.active;
  }

  configure(settings: PartnerSettings): void {
    const digest = digestOf(settings.bulletin.toString('latin1'));
    if (digest !== this.#ownDigest) this.#resender.restart();
    this.#ownDigest = digest;
    this.settings = settings;
    this.sessions.endAll(({ way }) => way.kind === 'relay' && !settings.via.includes(way.name));
    for (const [session, carrier] of this.#carriers) this.#equip(session, carrier, settings.shares);
  }

  handleTick(refresh: boolean): void {
    const { nowMs } = this.#base;
    const sessions = this.sessions.confirmed;
    // While data flows or is wanted, the sessions that could take over are watched as closely as the one that has it.
    const hasData = ({ link: { neighbor } }: Session): boolean =>
      nowMs - Math.max(neighbor.inbound.dataAtMs, neighbor.outbound.dataAtMs) < SENDER_LINGER_MS;
    const isWanted = ({ crossings }: Carrier): boolean =>
      crossings.values().some(({ crossing }) => crossing.wish !== NOTHING);
    // A gateway on standby sees neither data nor wishes, so it follows the pace of the peer's active gateway.
    const isLedBriskly = ({ farOpinion, link }: Session): boolean =>
      farOpinion.leader !== undefined && link.promisedMs < IDLE_PROBE_INTERVAL_MS;
    const isBrisk =
      sessions.some(hasData) || this.#carriers.values().some(isWanted) || (!this.active && sessions.some(isLedBriskly));
    for (const session of sessions) session.handleTick(refresh, isBrisk);
    this.sessions.handleTick((session) => this.#carriers.has(session), !this.active);
    this.#elect();
    const { active } = this;
    // One that is down may only be stalled, and is kept while no other takes its place.
    for (const [session, { activeAtMs }] of this.#carriers)
      if (nowMs - activeAtMs > PEERING.lingerMs && (active || isUp(session))) this.#release(session);
    if (active && active.farOpinion.bulletin !== this.#ownDigest) this.#resender.sendIfDue(nowMs);
  }

  close(): void {
    this.sessions.dialer.close();
    this.sessions.endAll(() => true);
    this.#elect();
  }

  #elect(): void {
    const before = this.active;
    this.election.review(this.sessions.confirmed, this.#owner.isAble(), (session) =>
      session === before && session === this.active ? (this.heard?.digest ?? 0) : 0,
    );
    const { active } = this;
    if (active !== before) {
      this.heard = undefined;
      this.#resender.restart();
      const { kind, name } = active?.way ?? {};
      this.#base.host.notify({ type: 'peerChanged', peer: this.settings.name, way: kind ?? null, at: name });
    }
    if (!active) return;
    const carrier = this.#carriers.get(active) ?? { crossings: new Map(), activeAtMs: 0 };
    carrier.activeAtMs = this.#base.nowMs;
    if (!this.#carriers.has(active)) this.#equip(active, carrier, this.settings.shares);
    this.#carriers.set(active, carrier);
  }

  #equip(session: Session, { crossings }: Carrier, shares: Share[]): void {
    const wanted = new Map(shares.map((share) => [share.id, share]));
    for (const [id, { crossing, border }] of crossings) {
      if (JSON.stringify(wanted.get(id)) === JSON.stringify(crossing.share)) continue;
      crossings.delete(id);
      border.remove(crossing);
    }
    for (const share of shares) {
      const border = !crossings.has(share.id) && this.#owner.borderOf(share.group);
      if (!border) continue;
      const crossing = new Crossing(session, share, this.bytes);
      crossings.set(share.id, { crossing, border });
      border.add(crossing);
    }
  }

  #release(session: Session): void {
    const carrier = this.#carriers.get(session);
    if (carrier) this.#equip(session, carrier, []);
    this.#carriers.delete(session);
  }

  #handleMessage(session: Session, message: Message): void {
    const shared = 'group' in message ? this.#carriers.get(session)?.crossings.get(message.group) : undefined;
    shared?.border.handleMessage(shared.crossing, message);
  }

  #handleBody(session: Session, heading: Heading, body: Buffer): void {
    const { host } = this.#base;
    const { type, group, layer } = heading;
    if (type === PeerType.onward || type === PeerType.relayed) return this.#owner.onRelay(session, heading, body);
    if (type === PeerType.bulletin && session === this.active) {
      this.heard = { bulletin: Buffer.from(body), digest: digestOf(body.toString('latin1')) };
      return host.notify({ type: 'bulletinChanged' });
    }
    if (type !== PeerType.data) return;
    const crossings = this.#carriers.get(session)?.crossings;
    const shared = crossings?.get(group);
    this.bytes.received += body.length;
    if (shared) shared.border.handleData(shared.crossing, layer, body);
    else host.countDrop(crossings ? 'notEntitled' : 'notOnTree');
  }
}
