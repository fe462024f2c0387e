/** What the library hears on the client socket. Nothing may be thrown at the application, or outlive the client. */
import assert from 'node:assert/strict';
import dgram from 'node:dgram';
import { syncBuiltinESMExports } from 'node:module';
import net from 'node:net';
import { AppChannel } from '../../../client/channel.ts';
import { AgentConnection } from '../../../client/connection.ts';
import { Publisher } from '../../../client/publisher.ts';
import { Subscription } from '../../../client/subscription.ts';
import { DatagramPort, Listener, Stream } from '../../../client/unicast.ts';
import { encodeAddress, Kind } from '../../../client/wire.ts';
import { clientFrame, creditOf } from '../client-frames.ts';
import { FakeSocket } from '../fake-socket.ts';
import { replacing } from '../harness.ts';
import { chance, chunksOf, times } from '../mutate.ts';

const GREETING = [
  { type: 'hello', version: 1, nonce: 'abc' },
  { type: 'welcome', node: 'node', namespace: 'feeds', pod: 'pod' },
];
const OPENED = { type: 'opened', group: { address: '239.1.1.1', delivery: 'Ordered', layers: [{ name: 'base' }] } };
const NOTES = [
  OPENED,
  { type: 'failed', code: 'Interrupted', message: 'later' },
  { type: 'failed', code: 'Reset', message: 'gone' },
  { type: 'gap', layer: 0, missed: 2, cause: 'lost' },
  { type: 'layers', shed: [0] },
  { type: 'accepted', channel: 1, from: 'node:port' },
  { type: 'end' },
];

/** Runs `work` with sockets that lead nowhere, and timers that wait to be fired. */
export function offline(work: (sockets: FakeSocket[], timers: Map<() => void, boolean>) => void) {
  const [sockets, timers] = [[], new Map()];
  const connect = () => sockets[sockets.push(new FakeSocket()) - 1];
  // As Node's own does, it throws on what it cannot send.
  const udp = { on: () => udp, bind() {}, close() {}, send: (nonce) => assert.equal(typeof nonce, 'string') };
  const timer = (repeats) => (action) => timers.set(action, repeats) && action;
  const clear = (action) => timers.delete(action);
  const clock = { setTimeout: timer(false), setInterval: timer(true), clearTimeout: clear, clearInterval: clear };
  try {
    replacing(net, { connect }, () =>
      replacing(dgram, { createSocket: () => udp }, () => {
        syncBuiltinESMExports();
        replacing(globalThis, clock, () => work(sockets, timers));
      }),
    );
  } finally {
    syncBuiltinESMExports();
  }
}

function openAll(link: AgentConnection) {
  const channel = (op) => new AppChannel(link, { op, group: 'ticks' });
  new Publisher(channel('publish'), {});
  new Subscription(channel('subscribe'), {});
  new DatagramPort(channel('bind'), 'node:a', async () => {}, {});
  new Listener(link, channel('listen'), 'node:b', {});
  new Stream(channel('connect'), 'node:b').on('error', () => {});
}

function anyFrame(random, link: AgentConnection) {
  const channel = random.pick([...link.channels.keys(), 1, 1_000]);
  const message = Buffer.concat([encodeAddress('node:port'), Buffer.alloc(20)]);
  if (chance(random, 0.03)) return [Kind.note, 0, random.pick([...GREETING, ...NOTES])];
  if (chance(random, 0.5)) return [Kind.note, channel, random.pick(NOTES)];
  return chance(random, 0.8) ? [Kind.message, channel, message] : [Kind.credit, channel, creditOf(random)];
}

function round(random, note) {
  offline((sockets, timers) => {
    const fire = () => {
      for (const [action, repeats] of [...timers]) {
        if (!repeats) timers.delete(action);
        action();
      }
    };
    const link = new AgentConnection({ host: '127.0.0.1', port: 1 });
    for (let count = 0; count < 5; count++) {
      const socket = sockets.at(-1);
      const say = (frame) => socket.receive(chunksOf(random, clientFrame(random, 0.15, frame)));
      for (const each of GREETING) say([Kind.note, 0, each]);
      openAll(link);
      for (const id of [...link.channels.keys()]) say([Kind.note, id, OPENED]);
      times(30, () => say(anyFrame(random, link)));
      note(socket.destroyed ? 'refused' : 'heard out');
      fire();
      if (socket.error) socket.emit('error', socket.error);
      socket.emit('close');
      fire();
    }
    link.close();
    sockets.at(-1).emit('close');
    fire();
    assert.equal(timers.size, 0, 'a timer outlives the client');
  });
}

export const answers = { name: 'answers', quickRounds: 100, round };
