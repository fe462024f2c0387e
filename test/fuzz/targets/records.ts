/** The TCP stream between two clusters' gateways, against a reader that sees all of it at once. */
import assert from 'node:assert/strict';
import { Counters } from '../../../agent/forward/counters.ts';
import { TcpWay } from '../../../agent/host/peering/connection.ts';
import { PEERING } from '../../../agent/util/constants.ts';
import { FakeSocket } from '../fake-socket.ts';
import { chance, chunksOf, mutateBytes, randomBytes, times } from '../mutate.ts';

function connected() {
  const [socket, received] = [new FakeSocket(), []];
  const onDatagram = (_way, bytes, start, length) => {
    assert.ok(start + length <= bytes.length, 'a record reaches beyond its buffer');
    received.push(bytes.toString('hex', start, start + length));
  };
  const owner = { counters: new Counters(), batch: (work) => work(), onDatagram, onPending() {} };
  return { socket, received, connection: new TcpWay(socket, 'far', owner) };
}

function expectedOf(stream: Buffer) {
  const received = [];
  for (let at = 0; at + 2 <= stream.length; at += 2 + stream.readUInt16BE(at)) {
    const length = stream.readUInt16BE(at);
    if (length > PEERING.streamRecordBytes) return { received, isClosed: true };
    if (at + 2 + length <= stream.length) received.push(stream.toString('hex', at + 2, at + 2 + length));
  }
  return { received, isClosed: false };
}

function round(random, note) {
  const [sender, { socket, received }] = [connected(), connected()];
  const longest = PEERING.streamRecordBytes;
  for (const length of times(random.below(8), () => random.pick([0, 1, 2, 42, 300, longest])))
    sender.connection.send(Buffer.alloc(length, randomBytes(random, 7)), 0, length);
  sender.connection.flush();
  const valid = Buffer.concat(sender.socket.written);
  const stream = chance(random, 0.8) ? mutateBytes(random, valid) : valid;
  socket.receive(chunksOf(random, stream));
  assert.deepEqual({ received, isClosed: socket.destroyed }, expectedOf(stream));
  note(socket.destroyed ? 'closed' : 'open');
}

export const records = { name: 'records', quickRounds: 200, round };
