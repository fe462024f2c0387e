import { randomUUID } from 'node:crypto';
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { groupAddress } from '../crds/group-address.ts';
import { isBroadcast } from '../crds/ip.ts';
import { codeOf, messageOf, UserError } from '../runtime/errors.ts';

const PORT = 7472;
const GREETING = 'grovecast-check/1';
const ROLL_CALL = 'grovecast-roll-call/1';
const INTERVAL_MS = 200;
/** The other side may not have heard us yet when we hear it. */
const LINGER_MS = 3_000;

async function join(address: string): Promise<Socket> {
  const [issue] = groupAddress.safeParse(address).error?.issues ?? [];
  if (issue) throw new UserError(`the address ${issue.message}`);
  if (address.includes('/')) throw new UserError('the address must not be a range');
  if (isBroadcast(address)) throw new UserError('the address must not be one for broadcast');
  const socket = createSocket({ type: address.includes(':') ? 'udp6' : 'udp4', reuseAddr: true });
  try {
    await once(socket.bind(PORT), 'listening');
    socket.addMembership(address);
  } catch (error) {
    throw new UserError(
      `cannot join ${address}: ${codeOf(error) === 'ENODEV' ? 'there is no route to it' : messageOf(error)}`,
    );
  }
  return socket;
}

/** Sends `text()` again and again, and shows `hear` each datagram's words, until a while after that returns true or until the timeout. */
async function exchange(
  address: string,
  timeoutSeconds: number,
  text: () => string,
  hear: (words: string[], from: string) => boolean,
): Promise<void> {
  const socket = await join(address);
  const { promise: ended, resolve } = Promise.withResolvers<void>();
  socket.on('message', (message, from) => {
    if (hear(message.toString().split(' '), from.address)) setTimeout(resolve, LINGER_MS);
  });
  const sender = setInterval(() => socket.send(text(), PORT, address, () => undefined), INTERVAL_MS);
  setTimeout(resolve, timeoutSeconds * 1000);
  await ended;
  clearInterval(sender);
  socket.close();
}

/** An ordinary multicast program: it succeeds when another copy has said that it heard this one. */
export async function check(address: string, timeoutSeconds: number): Promise<void> {
  const self = randomUUID();
  let lastHeard = 'nobody';
  let from: string | undefined;
  const text = (): string => `${GREETING} ${self} ${lastHeard}`;
  await exchange(address, timeoutSeconds, text, ([greeting, sender, heard], source) => {
    if (greeting !== GREETING || !sender || sender === self) return false;
    lastHeard = sender;
    if (heard === self) from ??= source;
    return heard === self;
  });
  if (!from)
    throw new UserError(`no other pod answered on ${address} within ${timeoutSeconds} s; try kubectl grovecast status`);
  console.log(`exchanged datagrams with ${from} on ${address}`);
}

/** Succeeds if this copy hears all the others. It goes on sending until they have all said the same, or the time is up. */
export async function checkAmong(
  address: string,
  self: string,
  peers: string[],
  timeoutSeconds: number,
): Promise<void> {
  if (![self, ...peers].every((name) => /^\S+$/.test(name))) throw new UserError('a name must be one word');
  const others = peers.filter((name) => name !== self);
  if (others.length === 0) throw new UserError('--peer must name another copy');
  const [unheard, unfinished] = [new Set(others), new Set(others)];
  const text = (): string => `${ROLL_CALL} ${self} ${unheard.size}`;
  await exchange(address, timeoutSeconds, text, ([greeting, sender = '', missing]) => {
    if (greeting !== ROLL_CALL) return false;
    unheard.delete(sender);
    return missing === '0' && unfinished.delete(sender) && unfinished.size === 0;
  });
  if (unheard.size > 0) throw new UserError(`got nothing from ${[...unheard].join(', ')} within ${timeoutSeconds} s`);
  console.log(`heard ${others.join(', ')} on ${address}`);
}
