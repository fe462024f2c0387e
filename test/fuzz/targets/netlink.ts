/** The kernel's answers about links and addresses. */
import { parseInterface, parseInterfaceAddress } from '../../../agent/linux/interfaces.ts';
import { attribute, message, nested, parseReplies } from '../../../agent/linux/netlink.ts';
import { chance, mutateBytes, randomBytes, times } from '../mutate.ts';
import { confined } from '../surroundings.ts';

const Type = { error: 2, done: 3, link: 16, address: 20 };

function dump(random) {
  const maybe = (bytes) => (chance(random, 0.08) ? mutateBytes(random, bytes) : bytes);
  const field = (type, value) => attribute(type, maybe(Buffer.from(value)));
  const number = (type) => field(type, [random.below(9), 0, 0, 0]);
  const link = () =>
    message(Type.link, 0, [
      maybe(Buffer.of(0, 0, 1, 0, 7, 0, 0, 0, 0x40, 0, 0, 0, 0, 0, 0, 0)),
      field(1, randomBytes(random, 6)),
      field(3, 'veth1\0'),
      ...[4, 5, 10, 37].map(number),
      nested(18, [field(1, 'veth\0'), field(4, 'bridge\0')]),
    ]);
  const address = () =>
    message(Type.address, 0, [
      maybe(Buffer.of(2, 24, 0, 0, 7, 0, 0, 0)),
      field(1 + random.below(2), randomBytes(random, random.pick([4, 16]))),
    ]);
  const end = message(random.pick([Type.done, Type.error]), 0, [maybe(Buffer.alloc(4))]);
  return Buffer.concat([...times(random.below(4), () => random.pick([link, address])()), end]);
}

function read(buffer: Buffer, start: number, length: number) {
  const { bodies, errno } = parseReplies([buffer.subarray(start, start + length)]);
  return { errno, links: bodies.map(parseInterface), addresses: bodies.flatMap(parseInterfaceAddress) };
}

function round(random, note) {
  for (const datagram of times(100, () => dump(random))) {
    const { links, addresses } = confined(chance(random, 0.6) ? mutateBytes(random, datagram) : datagram, read);
    if (links.some((link) => link?.peer)) note('veth');
    if (addresses.length > 0) note('address');
  }
}

export const netlink = { name: 'netlink', quickRounds: 20, round };
