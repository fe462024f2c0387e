/** Both ends of the library's socket, on loopback: a program that uses all of the library, and an agent of one pod. */
import dgram from 'node:dgram';
import { once } from 'node:events';
import { syncBuiltinESMExports } from 'node:module';
import { Server, type Socket } from 'node:net';
import { onTestFinished, vi } from 'vitest';
import { ClientServer } from '../../../agent/ports/client/server.ts';
import { connect } from '../../../client/index.ts';
import { clientHost } from '../../support/local-node.ts';
import { GROUP, VirtualNetwork } from '../../support/virtual-network.ts';

const NODE = 'r1.z1.n1';
const LAYERS = [{ name: 'trades', ports: [5000] }, { name: 'quotes', dscp: [10] }, { name: 'depth' }];

/** Calls `onFrame` with the channel, the kind, and a note's JSON or another body's hexadecimal. */
export function readFrames(socket: Socket, onFrame: (channel: string, kind: string, body: string) => void) {
  let rest = Buffer.alloc(0);
  socket.on('data', (chunk) => {
    rest = Buffer.concat([rest, chunk]);
    while (rest.length >= 9 && rest.length >= 9 + rest.readUInt32BE()) {
      const frame = rest.subarray(0, 9 + rest.readUInt32BE());
      rest = rest.subarray(frame.length);
      onFrame(String(frame.readUInt32BE(5)), String(frame[4]), frame.toString(frame[4] === 1 ? 'utf8' : 'hex', 9));
    }
  });
}

export function writeFrame(socket: Socket, channel: string, kind: string, text: string) {
  const [header, body] = [Buffer.alloc(9, Number(kind)), Buffer.from(text, kind === '1' ? 'utf8' : 'hex')];
  header.writeUInt32BE(body.length);
  header.writeUInt32BE(Number(channel), 5);
  socket.write(Buffer.concat([header, body]));
}

/** The datagram by which the library proves its pod goes to `onProof`, and not to the network. */
export function catchProof(onProof: (nonce: string, port: number, address: string) => void) {
  const socket = { on: () => socket, bind() {}, close() {}, send: (...args) => onProof(...args.slice(0, 3)) };
  const spy = vi.spyOn(dgram, 'createSocket').mockReturnValue(socket);
  syncBuiltinESMExports();
  onTestFinished(() => {
    spy.mockRestore();
    syncBuiltinESMExports();
  });
}

/** Returns what the program has seen. */
export async function runProgram(port: number) {
  await using client = await connect({ agent: `127.0.0.1:${port}` });
  const ticks = client.group('ticks');
  const next = async (source) => {
    const { value } = await source.next();
    return value.data ? { ...value, data: String(value.data) } : value;
  };
  const subscription = await ticks.subscribe({ order: 'layer', layers: 3 });
  const events = [await next(subscription)];
  const publisher = await ticks.publisher();
  await publisher.send('a quote', { layer: 'quotes', port: 5001 });
  await publisher.close();
  events.push(await next(subscription), await next(subscription));

  const datagrams = await ticks.bind('echo');
  await datagrams.send(datagrams.address, 'a datagram');
  const datagram = await next(datagrams);

  const listener = await ticks.listen(80);
  const outgoing = await ticks.connect(listener.address);
  const incoming = await next(listener);
  const [chunks] = await Promise.all([
    Array.fromAsync(incoming.iterator({ destroyOnReturn: false })),
    once(outgoing.end('a stream'), 'finish'),
  ]);
  const failure = await client
    .group('none')
    .publisher()
    .catch(({ code }) => code);
  const stream = { from: incoming.remoteAddress, data: chunks.join('') };
  return { pod: [client.node, client.namespace, client.pod], events, datagram, stream, failure };
}

/** It hands what is published to the subscribers, as the second layer, and then a gap. The third layer is shed. */
export async function startAgent() {
  const network = new VirtualNetwork([NODE]);
  const overlay = Object.assign(network.agents.get(NODE).overlay, { shedLayers: () => 0b100 });
  const published = [];
  const receive = (_veth, packet, start, length) => {
    published.push({ dscp: packet[1] >> 2, port: packet.readUInt16BE(22), data: packet.toString('utf8', 28, length) });
    for (const output of host.groups.byId.get(GROUP).outputs) {
      output.write(packet, start, length, 0, 1);
      output.writeGap(0, 3);
    }
  };
  const batch = (work) => {
    network.act(NODE, work);
    network.run(10);
    server.handleTick();
    server.flush();
  };
  const host = clientHost({
    ...{ node: NODE, overlay, batch },
    group: { id: GROUP, ports: [5000, 5001], layers: LAYERS, delivery: 'Ordered' },
    pod: { name: 'reader', address: '127.0.0.1' },
    ingress: { receive, isHolding: () => false },
    directory: { get: () => overlay.self, find: async () => overlay.self, note() {} },
  });
  const server = new ClientServer(host);
  const listen = vi.spyOn(Server.prototype, 'listen');
  server.listen({ host: '127.0.0.1', port: 0 }, console);
  const [listener] = listen.mock.contexts;
  listen.mockRestore();
  onTestFinished(() => server.close());
  // The pod's port shows in what the agent says.
  listener.prependListener('connection', (socket) => Object.defineProperty(socket, 'remotePort', { value: 4321 }));
  await once(listener, 'listening');
  return {
    port: listener.address().port,
    published,
    prove: (nonce) => batch(() => server.handleProof(host.veth, nonce)),
  };
}
