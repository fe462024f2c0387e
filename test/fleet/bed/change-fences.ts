/** Takes one guard through seeded changes, and prints after each what the kernel holds, and what it holds when a new guard starts afresh. */
import { execFileSync } from 'node:child_process';
import { Interfaces } from '../../../agent/linux/interfaces.ts';
import { Netlink } from '../../../agent/linux/netlink.ts';
import { BridgeGuard } from '../../../agent/ports/veth/bridge-guard.ts';
import { Span } from '../../../agent/wire/ip/address.ts';
import { randomFrom } from '../../../sim/random.ts';

const random = randomFrom(Number(process.argv[2]));
const some = (items) => items.filter(() => random.below(4) > 0);
const spans = [
  '239.1.1.1',
  '239.1.1.2',
  '239.1.1.3',
  '239.2.0.0/16',
  'ff15::1',
  'ff15::2',
  '224.0.0.0/4',
  'ff00::/8',
].map((text) => new Span(text));
const links = new Interfaces().list().filter(({ name }) => name !== 'lo');

/** Sorted, since the order of sets, chains and elements depends on their history. That of a chain's rules counts. */
function installed() {
  const items = JSON.parse(execFileSync('nft', ['-j', 'list', 'ruleset'], { encoding: 'utf8' }), (key, value) =>
    key === 'handle' ? undefined : key === 'elem' ? value.sort() : value,
  ).nftables;
  const keyOf = ({ rule, ...item }) => (rule ? `${rule.family} ${rule.chain}` : JSON.stringify(item));
  return items.sort((a, b) => keyOf(a).localeCompare(keyOf(b)));
}

let refusals = 0;
const { request } = Netlink.prototype;
Netlink.prototype.request = function (...args) {
  refusals++;
  const bodies = request.apply(this, args);
  refusals--;
  return bodies;
};

const guard = new BridgeGuard();
const steps = Array.from({ length: 30 }, (_, step) => {
  const names = some(['a', 'b', 'c']);
  const ports = Object.groupBy(some(links), () => names[random.below(names.length)]);
  const fences = names.map((name) => ({
    name,
    spans: random.below(2) ? spans : some(spans),
    ports: (ports[name] ?? []).map((link) => ({ ...link, isOvsPort: link.index % 2 === 0 })),
  }));
  if (step === 29) execFileSync('nft', ['flush', 'ruleset']);
  guard.apply(fences);
  const updated = installed();
  new BridgeGuard().apply(fences);
  return { updated, afresh: installed(), problem: guard.problem, refusals };
});
console.log(JSON.stringify(steps));
