import {
  type ErrorCode,
  encodeAddress,
  MAX_DATAGRAM_BYTES,
  MESSAGE_COST_BYTES,
  NO_BYTES,
  parseAddress,
  splitDatagram,
} from '../../../client/wire.ts';
import type { Connection } from '../../control/unicast/connection.ts';
import type { PortHolder, Unicast, UnicastAddress } from '../../control/unicast/unicast.ts';
import type { Contact } from '../../wire/contact.ts';
import type { Reset } from '../../wire/unicast.ts';
import { type Channel, Refusal, type Role } from './channel.ts';

const FAILURES: Record<Reset, [ErrorCode, string]> = {
  refused: ['Refused', 'nothing listens on that port of the group there, or it has too many connections'],
  reset: ['Reset', 'the other end has reset the connection'],
  timedOut: ['TimedOut', 'the other end does not answer, or its node does not serve the group'],
};

/** As many as a pod can have channels. Closing one does not take its question back. */
const MAX_QUESTIONS = 8_192;

const textOf = ({ node, port }: UnicastAddress): string => `${node.name}:${port}`;

function unicastOf({ line, group }: Channel): Unicast {
  const unicast = line.host.slot.overlay?.unicast(group.id);
  if (!unicast) throw new Refusal('Interrupted', 'the agent is not carrying traffic just now');
  return unicast;
}

function hold(channel: Channel, port: string, holder: PortHolder): () => void {
  const unicast = unicastOf(channel);
  if (!unicast.bind(port, holder))
    throw new Refusal('PortInUse', `the port ${port} of the group is taken on this node`);
  return () => unicast.unbind(port);
}

/** Goes on in a later batch, unless the channel has been closed by then. */
export function locate(channel: Channel, name: string, proceed: (node: Contact) => void): void {
  const { host, veth } = channel.line;
  if (veth.limits.questions >= MAX_QUESTIONS)
    throw new Refusal('OverLimit', `a pod may look for ${MAX_QUESTIONS} nodes at a time`);
  veth.limits.questions++;
  const waiting: Role = {};
  channel.role = waiting;
  void host.directory.find(name).then((node) =>
    host.loop.batch(() => {
      veth.limits.questions--;
      if (channel.role !== waiting) return;
      if (node === null) return channel.close(new Refusal('NodeNotFound', `the fleet has no node ${name}`));
      if (node && host.slot.overlay?.unicast(channel.group.id)) return proceed(node);
      channel.close(new Refusal('Unreachable', `this node does not know ${name}, and the operator does not answer`));
    }),
  );
}

export function bind(channel: Channel, port: string): Role {
  const { directory, counters } = channel.line.host;
  const close = hold(channel, port, {
    onDatagram(from, payload): void {
      directory.note(from.node);
      if (channel.hasRoom) channel.send(encodeAddress(textOf(from)), payload);
      else counters.drops.slowReader++;
    },
  });
  return {
    handleMessage(body): void {
      const { address, payload } = splitDatagram(body);
      const to = parseAddress(address);
      if (!to || payload.length > MAX_DATAGRAM_BYTES)
        throw new Refusal('Invalid', 'a datagram has no address, or is too long');
      const node = directory.get(to.node);
      if (node) unicastOf(channel).sendDatagram(port, { node, port: to.port }, payload);
      else counters.drops.noRoute++;
      if (channel.heldBytes > 16 * MAX_DATAGRAM_BYTES) channel.credit();
    },
    review: () => channel.credit(),
    close,
  };
}

export function listen(channel: Channel, port: string): Role {
  const close = hold(channel, port, {
    onConnection(from, connection): boolean {
      const accepted = channel.line.spawn(channel);
      if (!accepted) return false;
      channel.tell({ type: 'accepted', channel: accepted.id, from: textOf(from) });
      attach(accepted, connection);
      return true;
    },
  });
  return { close };
}

export function connect(channel: Channel, to: UnicastAddress): void {
  attach(channel, unicastOf(channel).connect(`${channel.line.port}.${channel.id}`, to));
}

/** The library's credit opens the connection's window, and the other end's receipts become the library's credit. */
function attach(channel: Channel, connection: Connection): void {
  connection.listener = {
    onOpen: () => channel.announceOpen(),
    hasRoom: () => !channel.line.isBackedUp,
    onData: (data) => channel.send(NO_BYTES, data),
    onEnd: () => channel.tell({ type: 'end' }),
    onConfirmed: (bytes) => channel.credit(bytes),
    onClose: (cause) => cause && channel.close(new Refusal(...FAILURES[cause])),
  };
  channel.role = {
    handleMessage(body): void {
      channel.credit(MESSAGE_COST_BYTES);
      connection.write(body);
    },
    handleCredit: (bytes) => connection.consume(bytes),
    handleEnd: () => connection.end(),
    close: () => connection.abandon(),
  };
}
