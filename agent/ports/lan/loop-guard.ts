import { LAN_LOOP_MEMORY } from '../../util/constants.ts';
import { RecentPackets } from '../../util/recent-packets.ts';
import { ttlOf } from '../../wire/ip/ip.ts';
import { packetDigest } from './packet-digest.ts';

/**
 * Knows the packets that a router between a group's LANs brings back. Such a packet has lately passed this gateway with a higher TTL,
 * whereas one that its sender repeats has the same.
 */
export class LoopGuard {
  readonly #ttls = new RecentPackets<number>(LAN_LOOP_MEMORY);

  /** Notes a packet that passes in either direction. Returns whether it has been here before. */
  hasLooped(packet: Buffer, start: number, length: number, nowMs: number): boolean {
    const ttls = this.#ttls;
    ttls.age(nowMs);
    const [digest, ttl] = [packetDigest(packet, start, length), ttlOf(packet, start)];
    if (ttl < (ttls.young.get(digest) ?? ttls.old.get(digest) ?? 0)) return true;
    ttls.young.set(digest, ttl);
    return false;
  }
}
