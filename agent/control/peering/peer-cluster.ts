import { NOTHING } from '../../forward/filter/filter.ts';
import { CONTROL_TRAFFIC } from '../../forward/traffic.ts';
import { IDLE_PROBE_INTERVAL_MS, PEERING, REFRESH_MS, SENDER_LINGER_MS } from '../../util/constants.ts';
import { Resender } from '../../util/resender.ts';
import { digestOf } from '../../wire/contact.ts';
import type { ControlMessage } from '../../wire/messages.ts';
import { PeerType } from '../../wire/peering.ts';
import type { ControlContext } from '../paths/context.ts';
import type { Border } from './border.ts';
import { isUp, SessionElection } from './election.ts';
import type { PeeringGateway } from './handshake.ts';
import type { DatagramHeader } from './secure-channel.ts';
import type { PeeringSession } from './session.ts';
import { Sessions, type SessionsListener } from './sessions.ts';
import { type GroupShare, SharedGroup } from './shared-group.ts';

export interface PeerClusterSettings {
  name: string;
  secret: Buffer;
  endpoints: string[];
  /** The peers through which it may be reached, and whether others may be reached from it through this cluster. */
  via: string[];
  transit: boolean;
  shares: GroupShare[];
  /** What this cluster's operator has to say to the peer's. */
  advertisement: Buffer;
}

/** What this needs of the peering gateway. */
export interface PeerClusterOwner extends Pick<SessionsListener, 'datagramBytes' | 'onPending' | 'onOpen' | 'onClose'> {
  borderOf(group: number): Border | undefined;
  /** False while this gateway reaches no other node of its cluster. */
  isAble(): boolean;
  onRelay(session: PeeringSession, header: DatagramHeader, body: Buffer): void;
}

/** A session that carries data, or has just ceased to. */
interface CarryingSession {
  sharedGroups: Map<number, { sharedGroup: SharedGroup; border: Border }>;
  activeAtMs: number;
}

const NOTHING_MORE = Buffer.alloc(0);

/** All that this peering gateway does with one other cluster. */
export class PeerCluster {
  readonly sessions: Sessions;
  readonly election: SessionElection;
  /** Of data, over all sessions. */
  readonly bytes = { sent: 0, received: 0 };
  settings: PeerClusterSettings;
  /** The peer's advertisement, if it has come on the session that is active now. */
  heard: { advertisement: Buffer; digest: number } | undefined;
  readonly #context: ControlContext;
  readonly #owner: PeerClusterOwner;
  readonly #carriers = new Map<PeeringSession, CarryingSession>();
  #ownDigest = 0;
  readonly #resender = new Resender(
    () =>
      this.active?.transmit(
        { type: PeerType.advertisement, group: 0, layer: 0 },
        NOTHING_MORE,
        this.settings.advertisement,
        CONTROL_TRAFFIC,
      ),
    () => REFRESH_MS,
  );

  constructor(context: ControlContext, self: PeeringGateway, settings: PeerClusterSettings, owner: PeerClusterOwner) {
    this.#context = context;
    this.#owner = owner;
    this.settings = settings;
    this.election = new SessionElection(context, self);
    this.sessions = new Sessions(context, self, settings.name, settings.secret, {
      ...owner,
      onClose: (session) => {
        this.#release(session);
        owner.onClose(session);
      },
      onFarState: (session) => {
        if (session.farState.isClosing) this.sessions.end(session);
        this.#elect();
      },
      onMessage: (session, message) => this.#handleMessage(session, message),
      onBody: (session, header, body) => this.#handleBody(session, header, body),
    });
  }

  get active(): PeeringSession | undefined {
    return this.election.active;
  }

  configure(settings: PeerClusterSettings): void {
    const digest = digestOf(settings.advertisement.toString('latin1'));
    if (digest !== this.#ownDigest) this.#resender.restart();
    this.#ownDigest = digest;
    this.settings = settings;
    this.sessions.endAll(({ transport }) => transport.kind === 'relay' && !settings.via.includes(transport.name));
    for (const [session, carrier] of this.#carriers) this.#equip(session, carrier, settings.shares);
  }

  handleTick(refresh: boolean): void {
    const { nowMs } = this.#context;
    const sessions = this.sessions.confirmed;
    // While data flows or is wanted, the sessions that could take over are watched as closely as the one that has it.
    const hasData = ({ link: { neighbor } }: PeeringSession): boolean =>
      nowMs - Math.max(neighbor.inbound.dataAtMs, neighbor.outbound.dataAtMs) < SENDER_LINGER_MS;
    const isWanted = ({ sharedGroups }: CarryingSession): boolean =>
      sharedGroups.values().some(({ sharedGroup }) => sharedGroup.filter !== NOTHING);
    // A gateway on standby sees neither data nor filters, so it follows the pace of the peer's active gateway.
    const isLedFast = ({ farState, link }: PeeringSession): boolean =>
      farState.leader !== undefined && link.promisedMs < IDLE_PROBE_INTERVAL_MS;
    const isFast =
      sessions.some(hasData) || this.#carriers.values().some(isWanted) || (!this.active && sessions.some(isLedFast));
    for (const session of sessions) session.handleTick(refresh, isFast);
    this.sessions.handleTick((session) => this.#carriers.has(session), !this.active);
    this.#elect();
    const { active } = this;
    // One that is down may only be stalled, and is kept while no other takes its place.
    for (const [session, { activeAtMs }] of this.#carriers)
      if (nowMs - activeAtMs > PEERING.lingerMs && (active || isUp(session))) this.#release(session);
    if (active && active.farState.advertisement !== this.#ownDigest) this.#resender.sendIfDue(nowMs);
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
      const { kind, name } = active?.transport ?? {};
      this.#context.host.notify({ type: 'peerChanged', peer: this.settings.name, way: kind ?? null, at: name });
    }
    if (!active) return;
    const carrier = this.#carriers.get(active) ?? { sharedGroups: new Map(), activeAtMs: 0 };
    carrier.activeAtMs = this.#context.nowMs;
    if (!this.#carriers.has(active)) this.#equip(active, carrier, this.settings.shares);
    this.#carriers.set(active, carrier);
  }

  #equip(session: PeeringSession, { sharedGroups }: CarryingSession, shares: GroupShare[]): void {
    const wanted = new Map(shares.map((share) => [share.id, share]));
    for (const [id, { sharedGroup, border }] of sharedGroups) {
      if (JSON.stringify(wanted.get(id)) === JSON.stringify(sharedGroup.share)) continue;
      sharedGroups.delete(id);
      border.remove(sharedGroup);
    }
    for (const share of shares) {
      const border = !sharedGroups.has(share.id) && this.#owner.borderOf(share.group);
      if (!border) continue;
      const sharedGroup = new SharedGroup(session, share, this.bytes);
      sharedGroups.set(share.id, { sharedGroup, border });
      border.add(sharedGroup);
    }
  }

  #release(session: PeeringSession): void {
    const carrier = this.#carriers.get(session);
    if (carrier) this.#equip(session, carrier, []);
    this.#carriers.delete(session);
  }

  #handleMessage(session: PeeringSession, message: ControlMessage): void {
    const shared = 'group' in message ? this.#carriers.get(session)?.sharedGroups.get(message.group) : undefined;
    shared?.border.handleMessage(shared.sharedGroup, message);
  }

  #handleBody(session: PeeringSession, header: DatagramHeader, body: Buffer): void {
    const { host } = this.#context;
    const { type, group, layer } = header;
    if (type === PeerType.onward || type === PeerType.relayed) return this.#owner.onRelay(session, header, body);
    if (type === PeerType.advertisement && session === this.active) {
      this.heard = { advertisement: Buffer.from(body), digest: digestOf(body.toString('latin1')) };
      return host.notify({ type: 'advertisementChanged' });
    }
    if (type !== PeerType.data) return;
    const sharedGroups = this.#carriers.get(session)?.sharedGroups;
    const shared = sharedGroups?.get(group);
    this.bytes.received += body.length;
    if (shared) shared.border.handleData(shared.sharedGroup, layer, body);
    else host.countDrop(sharedGroups ? 'notEntitled' : 'notOnTree');
  }
}
