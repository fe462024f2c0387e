import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ClientServer } from '../../agent/ports/client/server.ts';
import { encodeFrame, encodeNote, FrameReader, Kind, MAX_BODY_BYTES, MAX_MESSAGE_BYTES } from '../../client/wire.ts';
import { clientHost } from '../support/local-node.ts';
import { until } from '../support/until.ts';

const POD = '127.0.0.1';
const range = (length) => Array.from({ length }, (_, index) => index);

/** The real server on loopback, on a node with one pod and one group. */
async function startServer() {
  const published = [];
  const host = clientHost({
    pod: { name: 'secret-pod', address: POD },
    overlay: { prepareToSend() {}, setReceiving() {}, shedLayers: () => 0 },
    directory: { find: () => new Promise(() => {}) },
    ingress: { receive: (_veth, _packet, _start, length) => published.push(length), isHolding: () => true },
    batch(work) {
      work();
      server.flush();
    },
  });
  const server = new ClientServer(host);
  const finder = createServer().listen(0, POD);
  await once(finder, 'listening');
  const { port } = finder.address();
  await once(finder.close(), 'close');
  server.listen({ host: POD, port }, { warn: expect.unreachable });
  onTestFinished(() => server.close());
  await new Promise(setImmediate);

  async function call(localAddress = POD) {
    const socket = connect({ host: POD, port, localAddress }).on('error', () => {});
    onTestFinished(() => void socket.destroy());
    const [notes, reader] = [[], new FrameReader()];
    socket.on('data', (chunk) =>
      reader.feed(chunk, (kind, id, body) => kind === Kind.note && notes.push({ id, ...JSON.parse(body) })),
    );
    const closed = new Promise((resolve) => socket.on('close', resolve));
    await once(socket, 'data');
    const failures = () => notes.filter(({ type }) => type === 'failed');
    const prove = () => host.loop.batch(() => server.handleProof(host.veth, notes[0].nonce));
    return { socket, notes, closed, failures, prove };
  }

  async function enter() {
    const client = await call();
    client.prove();
    return client;
  }

  const tick = (nowMs = 0) => Object.assign(host.loop, { nowMs }).batch(() => server.handleTick());
  return { server, host, call, enter, tick, published, drops: host.counters.drops };
}

const publisher = (id) => encodeNote(id, { type: 'open', op: 'publish', group: 'ticks' });
const message = (id, bytes) => encodeFrame(Kind.message, id, Buffer.alloc(3 + bytes));

describe('the client socket', () => {
  test('takes 32 connections from a pod, and the next when one has gone', async () => {
    const { server, call, enter, drops } = await startServer();
    const clients = [];
    for (const _ of range(32)) clients.push(await enter());
    expect((await call()).notes).toMatchObject([
      { code: 'OverLimit', message: expect.stringContaining('32 connections') },
    ]);
    expect([server.sessions.size, drops.overLimit]).toEqual([32, 1]);
    clients[0].socket.destroy();
    await until(() => expect(server.sessions.size).toBe(31));
    expect((await call()).notes).toMatchObject([{ type: 'hello' }]);
  });

  test('keeps 256 callers that have not proved themselves, and those of a crowd make room first', async () => {
    const { server, call, drops } = await startServer();
    const [pod, strangers] = [await call(), []];
    for (const index of range(255)) strangers.push(await call(`127.0.1.${1 + (index % 10)}`));
    expect(drops.unprovenClient).toBe(0);
    await call('127.0.2.1');
    await strangers[0].closed;
    pod.prove();
    expect([drops.unprovenClient, server.sessions.size]).toEqual([1, 1]);
  });

  test('tells a stranger nothing, even with its nonce sent by a pod, and hangs up after 10 s', async () => {
    const { call, tick, drops } = await startServer();
    const stranger = await call('127.0.1.1');
    stranger.prove();
    await new Promise((resolve) => stranger.socket.write(publisher(2), resolve));
    tick(9_999);
    expect(drops.unprovenClient).toBe(0);
    tick(10_000);
    await stranger.closed;
    expect(stranger.notes).toEqual([
      { id: 0, type: 'hello', version: 1, nonce: expect.any(String) },
      { id: 0, type: 'failed', code: 'UnknownPod', message: expect.not.stringMatching(/feeds|ticks|secret|n1/) },
    ]);
    expect(drops.unprovenClient).toBe(1);
  });

  test('publishes the longest datagram, and refuses one byte more', async () => {
    const { enter, published } = await startServer();
    const { socket, failures } = await enter();
    socket.write(Buffer.concat([publisher(2), message(2, MAX_MESSAGE_BYTES), message(2, MAX_MESSAGE_BYTES + 1)]));
    await until(() => expect(failures()).toMatchObject([{ id: 2, message: 'a message may have up to 65507 bytes' }]));
    expect(published).toEqual([65_535]);
  });

  test('reads a frame of 128 KiB, and hangs up on the header of a longer one', async () => {
    const { enter, drops } = await startServer();
    const { socket, notes, closed } = await enter();
    const longer = message(4, MAX_BODY_BYTES - 2).subarray(0, 9);
    socket.write(Buffer.concat([message(4, MAX_BODY_BYTES - 3), publisher(2), longer]));
    await closed;
    expect(notes.slice(2)).toMatchObject([{ type: 'opened' }, { id: 0, message: expect.stringContaining('too long') }]);
    expect(drops.malformedRequest).toBe(1);
  });

  test('interrupts a subscription whose group was removed and added again between two ticks', async () => {
    const { enter, tick, host } = await startServer();
    const { socket, failures } = await enter();
    socket.write(encodeNote(2, { type: 'open', op: 'subscribe', group: 'ticks' }));
    await until(() => expect(host.groups.all[0].outputs.size).toBe(1));
    for (const groups of [[], host.assignment.groups]) host.configure({ ...host.assignment, groups });
    tick();
    await until(() => expect(failures()).toMatchObject([{ id: 2, code: 'Interrupted' }]));
  });

  test('opens 256 things on a connection', async () => {
    const { enter, drops } = await startServer();
    const { socket, failures } = await enter();
    socket.write(Buffer.concat(range(257).map((index) => publisher(2 + 2 * index))));
    await until(() => expect(failures()).toMatchObject([{ id: 514, code: 'OverLimit' }]));
    expect(drops.overLimit).toBe(1);
  });

  test('looks for 8,192 nodes at a time, also if their channels are closed', async () => {
    const { failures, socket } = await (await startServer()).enter();
    const question = [{ type: 'open', op: 'locate', group: 'ticks', node: 'n2' }, { type: 'close' }];
    socket.write(
      Buffer.concat(range(8_193).flatMap((index) => question.map((note) => encodeNote(2 + 2 * index, note)))),
    );
    await until(() => expect(failures()).toMatchObject([{ id: 2 * 8_193, code: 'OverLimit' }]));
  });

  test('holds a window for a channel, and 256 MiB for a pod', async () => {
    const { enter, tick, published, drops } = await startServer();
    const [{ socket, failures, closed }, modest] = [await enter(), await enter()];
    // Each message counts for 32 KiB.
    const send = (id, count) =>
      socket.write(Buffer.concat([publisher(id), ...Array(count).fill(message(id, 32_768 - 67))]));
    send(1_000, 137);
    await until(() => expect(failures()).toMatchObject([{ id: 1_000, message: expect.stringContaining('window') }]));
    expect(published.splice(0)).toHaveLength(136);
    for (const index of range(64)) if (!send(2 + 2 * index, 128)) await once(socket, 'drain');
    await until(() => expect(published).toHaveLength(64 * 128));
    tick();
    expect(drops.overLimit).toBe(1);
    send(1_002, 1);
    await until(() => expect(published).toHaveLength(64 * 128 + 1));
    tick();
    await closed;
    expect(failures().at(-1)).toMatchObject({ id: 0, code: 'OverLimit', message: expect.stringContaining('256 MiB') });
    expect(modest.socket.destroyed).toBe(false);
  });

  test('cuts off a client that lets 32 MiB of answers pile up', async () => {
    const { server, enter, drops } = await startServer();
    const { socket } = await enter();
    socket.pause();
    const unknown = encodeNote(2, { type: 'open', op: 'publish', group: '\u0001'.repeat(253) });
    socket.write(Buffer.concat(Array(32_000).fill(unknown)));
    await until(() => expect([server.sessions.size, drops.overLimit]).toEqual([0, 1]));
  });
});
