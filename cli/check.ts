import { randomUUID } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { groupAddress } from '../crds/group-address.ts';
import { codeOf, messageOf, UserError } from '../runtime/errors.ts';

const PORT = 7472;
const GREETING = 'grovecast-check/1';
const INTERVAL_MS = 200;
/** The other side may not have heard us yet when we hear it. */
const LINGER_MS = 3_000;

/** An ordinary multicast program, for `helm test`: it succeeds when another copy has said that it heard this one. */
export async function check(address: string, timeoutSeconds: number): Promise<void> {
  const [flaw] = groupAddress.safeParse(address).error?.issues ?? [];
  if (flaw) throw new UserError(`the address ${flaw.message}`);
  if (address.includes('/')) throw new UserError('the address must not be a range');
  const socket = createSocket({ type: address.includes(':') ? 'udp6' : 'udp4', reuseAddr: true });
  try {
    await once(socket.bind(PORT), 'listening');
    socket.addMembership(address);
  } catch (error) {
    throw new UserError(
      `cannot join ${address}: ${codeOf(error) === 'ENODEV' ? 'there is no route to it' : messageOf(error)}`,
    );
  }

  const self = randomUUID();
  let lastHeard = 'nobody';
  const { promise: peer, resolve } = Promise.withResolvers<string | undefined>();
  socket.on('message', (message, from) => {
    const [greeting, sender, heard] = message.toString().split(' ');
    if (greeting !== GREETING || !sender || sender === self) return;
    lastHeard = sender;
    if (heard === self) setTimeout(resolve, LINGER_MS, from.address);
  });
  const sender = setInterval(
    () => socket.send(`${GREETING} ${self} ${lastHeard}`, PORT, address, () => undefined),
    INTERVAL_MS,
  );
  setTimeout(resolve, timeoutSeconds * 1000, undefined);
  const from = await peer;
  clearInterval(sender);
  socket.close();
  if (!from)
    throw new UserError(`no other pod answered on ${address} within ${timeoutSeconds} s; try kubectl grovecast status`);
  console.log(`exchanged datagrams with ${from} on ${address}`);
}
