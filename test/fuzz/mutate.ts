import type { Random } from '../../sim/random.ts';

export const chance = (random: Random, share: number) => random.next() < share;
export const times = (length: number, make) => Array.from({ length }, (_, index) => make(index));
export const randomBytes = (random: Random, length: number) => Buffer.from(times(length, () => random.below(256)));

/** A number of that many bytes, mostly one at which checks go wrong. */
export function edgeNumber(random: Random, bytes: number) {
  const end = 2 ** (8 * bytes);
  const power = 2 ** random.below(8 * bytes);
  return random.pick([0, 1, random.below(9), power, power - 1, end / 2, end - 2, end - 1, random.below(end)]);
}

function mutateOnce(random: Random, bytes: Buffer) {
  // Most structure is near the start.
  const at = random.below(chance(random, 0.5) ? Math.min(bytes.length, 48) : bytes.length);
  const [head, tail] = [bytes.subarray(0, at), bytes.subarray(at)];
  const width = Math.min(random.pick([1, 1, 2, 2, 3, 4, 6]), tail.length);
  const span = 1 + random.below(32);
  const order = chance(random, 0.8) ? 'BE' : 'LE';
  const kind = width === 0 ? 0 : random.below(10);
  if (kind === 0) return Buffer.concat([head, randomBytes(random, span), tail]);
  if (kind === 1) return head;
  if (kind === 2) return Buffer.concat([head, tail.subarray(span)]);
  if (kind === 3) return Buffer.concat([head, tail.subarray(0, span), tail]);
  if (kind === 4) tail[0] ^= 1 << random.below(8);
  else if (kind === 5) tail[0] += random.below(17) - 8;
  else if (kind === 6) bytes.copy(tail, 0, random.below(bytes.length), undefined);
  else tail[`writeUInt${order}`](edgeNumber(random, width), 0, width);
  return bytes;
}

/** A copy with a few changes. */
export function mutateBytes(random: Random, original: Buffer): Buffer {
  let bytes = Buffer.from(original);
  do bytes = mutateOnce(random, bytes);
  while (chance(random, 0.4));
  return bytes;
}

const TEXTS = [
  ...['', ' ', '\0', 'é', '/', ':', 'a/b', 'a:b', '__proto__', 'constructor', 'toString', 'default'],
  ...['0.0.0.0', '0.0.0.0/0', '224.0.0.0/4', '224.0.0.1', '239.255.255.255/32', '239.1.1.1/8', '255.255.255.255'],
  ...['::', '::/0', 'ff00::/8', 'ff3e::/96', 'ff3e::1', '::ffff:1.2.3.4', '1e999', '9999999T'],
];
const isBranch = (value) => typeof value === 'object' && value !== null && !Buffer.isBuffer(value);

function placesIn(holder, places = []) {
  for (const key of Object.keys(holder).slice(0, 64)) {
    places.push([holder, key]);
    if (isBranch(holder[key])) placesIn(holder[key], places);
  }
  return places;
}

function copyOf(value) {
  if (!isBranch(value)) return value;
  if (Array.isArray(value)) return value.map(copyOf);
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, copyOf(each)]));
}

function another(random: Random, value, known) {
  const alike = known.filter((each) => typeof each === typeof value);
  if (typeof value === 'boolean') return !value;
  if (Buffer.isBuffer(value)) return mutateBytes(random, value);
  if (Array.isArray(value)) {
    if (value.length === 0) return [copyOf(random.pick(known))];
    const many = () => times(random.pick([2, 2, 3, 9, 17, 70, 300]), () => random.pick(value));
    return copyOf(random.pick([() => [], () => value.slice(1), () => random.shuffled(value), many])());
  }
  if (isBranch(value)) {
    const twins = alike.filter((each) => each && String(Object.keys(each)) === String(Object.keys(value)));
    return chance(random, 0.2) ? undefined : copyOf(random.pick(twins));
  }
  if (chance(random, 0.4)) return copyOf(random.pick(alike));
  if (typeof value === 'number')
    return chance(random, 0.3)
      ? value + random.below(9) - 4
      : edgeNumber(random, random.pick([1, 2, 4, value >= 2 ** 32 ? 6 : 1, 6]));
  if (chance(random, 0.2)) return 'x'.repeat(random.pick([63, 253, 254, 400, 5_000, 33_000, 65_300]));
  return chance(random, 0.7) ? random.pick(TEXTS) : String(mutateBytes(random, Buffer.from(String(value))));
}

/** A copy in which a few fields have other values, mostly of their own type. Some come from elsewhere in it, or from `hints`. */
export function mutateValue(random: Random, original, hints = []) {
  const root = [copyOf(original)];
  do {
    const places = placesIn(root);
    const [holder, key] = random.pick(places.length > 1 ? places.slice(1) : places);
    const known = [...hints, ...places.map(([each, name]) => each[name])];
    holder[key] = chance(random, 0.05)
      ? random.pick([undefined, null, -1, 0.5, 2 ** 53 - 1, 1e308, '', true, [], {}])
      : another(random, holder[key], known);
  } while (chance(random, 0.3));
  return root[0];
}

export function mutateJson(random: Random, value, hints = []): Buffer {
  return chance(random, 0.1)
    ? mutateBytes(random, Buffer.from(JSON.stringify(value)))
    : Buffer.from(JSON.stringify(mutateValue(random, value, hints)) ?? '');
}

/** Cuts a stream as TCP might. */
export function chunksOf(random: Random, stream: Buffer): Buffer[] {
  const chunks = [];
  for (let at = 0; at < stream.length; at += chunks.at(-1).length)
    chunks.push(Buffer.from(stream.subarray(at, at + 1 + random.below(random.pick([2, 20, 2_000, 65_536])))));
  return chunks;
}
