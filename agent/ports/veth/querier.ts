import {
  type GroupRecord,
  generalQuery,
  parseReport,
  QUERY_INTERVAL_MS,
  RecordType,
  routerAdvertisement,
} from '../../wire/ip/igmp.ts';
import { headerLength, isFragment, isIpv6 } from '../../wire/ip/ip.ts';
import { listenerQuery, parseListenerReport } from '../../wire/ip/mld.ts';
import type { Membership } from '../groups/membership.ts';
import type { PodRights } from '../groups/rights.ts';
import type { PortHost } from '../io/host.ts';
import type { Injector } from '../io/injector.ts';
import type { JoinWait } from './join-wait.ts';
import type { ReceiverGaps } from './receiver-gaps.ts';
import { ReportQueue } from './report-queue.ts';
import type { Veth } from './veth.ts';

/** A first query is repeated this soon, in case the pod's interface was not yet up. */
const REPEAT_MS = 1_000;
/** A pod is asked even if its namespace has no group, so that `discover` can say which it needs. */
const QUERIES = [routerAdvertisement(), generalQuery(), listenerQuery()];

/** The querier of IGMP and MLD on each veth. It keeps the veths' join tables. */
export class Querier {
  readonly #host: Pick<PortHost, 'loop' | 'counters'>;
  readonly #injector: Pick<Injector, 'inject'>;
  readonly #membership: Membership;
  readonly #gaps: ReceiverGaps;
  readonly #joinWait: Pick<JoinWait, 'handleJoin'>;
  readonly #reports = new ReportQueue<Veth>((veth, packet) => this.#applyReport(veth, packet));
  readonly #dueAtMs = new WeakMap<Veth, number>();

  constructor(
    host: Pick<PortHost, 'loop' | 'counters'>,
    injector: Pick<Injector, 'inject'>,
    membership: Membership,
    gaps: ReceiverGaps,
    joinWait: Pick<JoinWait, 'handleJoin'>,
  ) {
    this.#host = host;
    this.#injector = injector;
    this.#membership = membership;
    this.#gaps = gaps;
    this.#joinWait = joinWait;
  }

  /** Asks at once if the veth has another pod than before, or its pod may join other groups. */
  handleRights(veth: Veth, before: PodRights | undefined): void {
    const { key, groups, receives } = veth.rights ?? {};
    if (key !== before?.key || groups !== before?.groups || receives !== before?.receives) this.#query(veth, REPEAT_MS);
  }

  /** Returns false if too many of the pod's reports are waiting. */
  handleReport(veth: Veth, packet: Buffer): boolean {
    return this.#reports.offer(veth, packet, this.#host.loop.nowMs);
  }

  handleRecords(veth: Veth, records: GroupRecord[]): void {
    const { counters, loop } = this.#host;
    const { joinTable } = veth;
    const { widened } = joinTable;
    for (const record of records) {
      const isAnswer = record.type === RecordType.isInclude || record.type === RecordType.isExclude;
      const wasJoined = joinTable.has(record.group);
      const outcome = joinTable.apply(record, loop.nowMs);
      if (!wasJoined && (isAnswer || joinTable.has(record.group))) this.#gaps.handleJoin(veth, record.group, isAnswer);
      if (!wasJoined && outcome === 'changed') this.#joinWait.handleJoin(veth, record.group);
      if (outcome === 'overLimit') counters.drops.overLimit++;
      const group = veth.groupAt(record.group);
      if (outcome === 'changed' && group) this.#membership.gather(veth, veth.limits.refreshes);
      if (group && joinTable.has(record.group) && !veth.rights?.receives.has(group)) counters.drops.notAReceiver++;
    }
    counters.drops.tooManySources += joinTable.widened - widened;
  }

  /** Applies reports that have had to wait. Returns whether there were any. */
  release(): boolean {
    if (this.#reports.isEmpty) return false;
    this.#reports.release(this.#host.loop.nowMs);
    return true;
  }

  /** Call once a second. */
  review(veth: Veth): void {
    const { nowMs } = this.#host.loop;
    if (veth.joinTable.expire(nowMs)) {
      this.#membership.updatePort(veth);
      this.#gaps.handleLapse(veth);
    }
    // After a query has failed, they are repeated until it is clear whether that lasts.
    if (nowMs >= (this.#dueAtMs.get(veth) ?? 0) || veth.control.failures.areRecent(nowMs))
      this.#query(veth, QUERY_INTERVAL_MS);
  }

  #query(veth: Veth, nextInMs: number): void {
    this.#dueAtMs.set(veth, this.#host.loop.nowMs + nextInMs);
    for (const query of veth.rights ? QUERIES : [])
      this.#injector.inject(query, 0, query.length, 0, { txLinks: [veth.control], mtu: query.length });
  }

  /** Returns the microseconds that it has taken. */
  #applyReport(veth: Veth, packet: Buffer): number {
    const startedAtMs = performance.now();
    const records = recordsIn(packet);
    if (records) this.handleRecords(veth, records);
    else this.#host.counters.drops.malformedPacket++;
    return 1_000 * (performance.now() - startedAtMs);
  }
}

function recordsIn(packet: Buffer): GroupRecord[] | undefined {
  if (isIpv6(packet, 0)) return parseListenerReport(packet);
  return isFragment(packet, 0) ? undefined : parseReport(packet.subarray(headerLength(packet, 0)));
}
