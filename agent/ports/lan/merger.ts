import type { LanMerger } from '../../forward/ports.ts';
import { LAN_MERGE } from '../../util/constants.ts';
import { RecentPackets } from '../../util/recent-packets.ts';
import { lowBitsOf } from '../../wire/ip/address.ts';
import { hasUdpHeader, sourceOf, sourcePortOf } from '../../wire/ip/ip.ts';
import { lanOf, listenerOf } from '../../wire/ip/lan-flags.ts';
import type { PortHost } from '../io/host.ts';
import { packetDigest } from './packet-digest.ts';

/** Takes one copy off what the other listener is ahead by, if it is. */
function settle(leads: Map<number, number>, digest: number, sign: number): boolean {
  const lead = leads.get(digest) ?? 0;
  if (lead * sign >= 0) return false;
  if (lead + sign === 0) leads.delete(digest);
  else leads.set(digest, lead + sign);
  return true;
}

/**
 * Makes one stream of what two gateways hear on a LAN. A LAN's packets have no numbers, so they are matched by content, and counted: each
 * copy from one gateway cancels one from the other, and a packet that its sender repeats is delivered as often.
 */
export class CopyMerger implements LanMerger {
  readonly #host: Pick<PortHost, 'loop' | 'counters'>;
  /** By how many copies of a packet the first listener is ahead, or with a minus the second. */
  readonly #leads = new RecentPackets<number>(LAN_MERGE);

  constructor(host: Pick<PortHost, 'loop' | 'counters'>) {
    this.#host = host;
  }

  isFirstCopy(packet: Buffer, start: number, length: number, flags: number): boolean {
    const leads = this.#leads;
    leads.age(this.#host.loop.nowMs);
    const port = hasUdpHeader(packet, start, length) ? sourcePortOf(packet, start) : 0;
    const sender = Math.imul(lowBitsOf(sourceOf(packet, start)), 0x85ebca6b) ^ (port << 16);
    const digest = packetDigest(packet, start, length, sender + Math.imul(lanOf(flags), 0xc2b2ae35));
    const sign = listenerOf(flags) === 0 ? 1 : -1;
    // The newest go first, so that the copies which one gateway has missed grow old and are forgotten.
    if (settle(leads.young, digest, sign) || settle(leads.old, digest, sign)) {
      this.#host.counters.external.merged++;
      return false;
    }
    leads.young.set(digest, (leads.young.get(digest) ?? 0) + sign);
    return true;
  }
}
