/** A feed of many channels on the virtual network, of which one receiver wants some. */
import { channelsIn, toPrefixes } from '../../agent/forward/filter/channels.ts';
import { ANY_SOURCE } from '../../agent/forward/filter/sources.ts';
import { GROUP, nodeNames, settled } from './virtual-network.ts';

const [SOURCE, RECEIVER] = nodeNames(1, 1, 2);
const PER_MS = 5;

export const filterFor = (channels: number[]) => ({
  sources: ANY_SOURCE,
  channels: channelsIn(channels.map((each) => [each, each + 1])),
});

/** `weights` are the channels' relative rates, which are dealt out at random. Leaks are shares of the wanted packets. */
export function aggregate(
  seed: number,
  weights: number[],
  wantedShare: number,
  settleSeconds: number,
  measureSeconds: number,
) {
  const network = settled([SOURCE, RECEIVER], [], { seed, address: '239.0.0.0/16', sealed: false });
  const channels = network.random.shuffled([...weights.keys()]);
  const wanted = new Set(network.random.shuffled(channels).slice(0, wantedShare * channels.length));
  const filter = filterFor([...wanted]);
  network.receive(RECEIVER, true, 0, filter);
  network.run(1_000);
  let total = 0;
  const bounds = weights.map((weight) => (total += weight));
  const draw = () => {
    const lot = network.random.next() * total;
    let [low, high] = [0, bounds.length - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (bounds[middle] <= lot) low = middle + 1;
      else high = middle;
    }
    return channels[low];
  };
  const counts = { sent: 0, wanted: 0, leaked: 0 };
  network.observer = {
    onDeliver: (_node, packet) => counts[wanted.has(packet.readUInt16BE()) ? 'wanted' : 'leaked']++,
  };
  const leakDuring = (seconds) => {
    const before = { ...counts };
    for (let ms = 0; ms < 1_000 * seconds; ms++) {
      for (const channel of Array.from({ length: PER_MS }, draw)) {
        counts.sent += Number(wanted.has(channel));
        network.publish(SOURCE, GROUP, Buffer.alloc(100, Buffer.of(channel >> 8, channel)), 0, channel);
      }
      network.run(1);
    }
    return (counts.leaked - before.leaked) / (counts.wanted - before.wanted);
  };
  const [settlingLeak, leak] = [leakDuring(settleSeconds), leakDuring(measureSeconds)];
  network.run(100);
  const entries = network.agents.get(RECEIVER).overlay.filterPrefixes;
  return {
    joins: wanted.size,
    exactEntries: toPrefixes(filter.channels, 16).length,
    entries,
    settlingLeak,
    leak,
    lost: counts.sent - counts.wanted,
  };
}
