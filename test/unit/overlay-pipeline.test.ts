/** The pipeline between nodes, on tables that the tests write by hand. No control runs here. */
import { randomFillSync } from 'node:crypto';
import { expect, test } from 'vitest';
import { Egress } from '../../agent/forward/egress.ts';
import { NeighborEntry, NeighborTable } from '../../agent/forward/neighbors.ts';
import { flushFrames, isReadyToSend, originatorOf, pack, receive } from '../../agent/forward/pipeline.ts';
import { Tenants } from '../../agent/forward/tenants.ts';
import { TreeEntry } from '../../agent/forward/trees.ts';
import { SodiumCipher } from '../../agent/host/cipher.ts';
import { Timers } from '../../agent/util/timers.ts';
import { CHANNEL_LABEL } from '../../agent/wire/channel-label.ts';
import { nodeId } from '../../agent/wire/contact.ts';
import { Keyring, OutboundStream } from '../../agent/wire/encryption.ts';
import { FrameType, LayerBits } from '../../agent/wire/frame.ts';
import { Packer } from '../../agent/wire/packer.ts';
import { ReplayFloors } from '../../agent/wire/replay-floors.ts';

const GROUP = 7;
const peer = (name) => ({ id: nodeId(name), endpoint: name });

function node(name: string, nextHops: string[], { secret = 1, isLabelled = false } = {}) {
  const seen = { sent: [], delivered: [], drops: [], upcalls: [], split: [] };
  const host = {
    cipher: new SodiumCipher(),
    fillRandom: randomFillSync,
    link: {
      hasRoom: () => true,
      send(frame, start, length, to) {
        if (to.length > 0) seen.sent.push({ to: [...to], frame: Buffer.from(frame.subarray(start, start + length)) });
      },
    },
    deliver: (_group, packet, start, length) => seen.delivered.push(packet.toString('latin1', start, start + length)),
    countDrop: (reason) => seen.drops.push(reason),
  };
  const tables = {
    self: peer(name),
    host,
    nowMs: 0,
    timers: new Timers(),
    replayFloors: new ReplayFloors(),
    tenants: new Tenants(),
    trees: new Map(),
    unflushed: new Set(),
    prepareSource: () => seen.upcalls.push('prepareSource') < 0,
  };
  const neighbors = new NeighborTable(tables, (each) => new NeighborEntry(tables, each));
  const egress = new Egress(tables, host, (to, _frame, limit) => seen.split.push([to.endpoint, limit]));
  tables.router = { neighbors, egress };
  const tree = new TreeEntry(tables, GROUP, new Keyring([{ epoch: 0, secret: Buffer.alloc(32, secret) }]), {
    openStreams() {
      const header = { type: FrameType.data, group: GROUP, layer: isLabelled ? LayerBits.labelled : 0 };
      const stream = new OutboundStream(host, tree.keyring, header, 1_400);
      tree.packer = new Packer(stream, originatorOf(tables, tree), isLabelled ? CHANNEL_LABEL : undefined);
    },
    handleSample: (_stream, sequence) => seen.upcalls.push(sequence),
  });
  const neighbor = (other) => neighbors.from(peer(other));
  Object.assign(tree, {
    isOnTree: true,
    hasReceivers: true,
    nextHops: nextHops.map((other) => ({ ...peer(other), path: { direct: neighbor(other) } })),
  });
  tables.trees.set(GROUP, tree);
  const add = (text, channel = 0) => pack(tables, tree, 0, Buffer.from(text), 0, text.length, 0, channel);
  /** Returns what the socket has been given. */
  const flush = () => {
    flushFrames(tables.unflushed);
    tables.timers.run(tables.nowMs);
    egress.flush();
    return seen.sent.splice(0);
  };
  const send = (...texts) => {
    for (const text of texts) add(text);
    return flush();
  };
  const take = (frame, from) => {
    receive(tables, frame, 0, frame.length, from);
    return flush();
  };
  return { ...seen, tables, tree, neighbor, add, flush, send, take };
}

const addressees = (sent) => sent.map(({ to }) => to.join(' '));

test('the packets of a batch make one frame, which the socket gets once for all next hops', () => {
  const a = node('a', ['b', 'c']);
  const sent = a.send('one', 'two');
  expect(addressees(sent)).toEqual(['b c']);
  expect(sent[0].frame.includes('one')).toBe(false);
  expect(a.neighbor('b').outbound).toMatchObject({ frames: 1, bytes: sent[0].frame.length });
});

test('counts what crosses to another zone, also before the neighbour has said where it is, and whose frame is dropped', () => {
  const a = node('a', ['near', 'far']);
  const [crossed, dropped] = [[], []];
  a.tables.host.countCrossZone = (...args) => crossed.push(args);
  a.tables.host.countDrop = (...args) => dropped.push(args);
  const early = a.send('one')[0].frame.length;
  a.neighbor('near').setZone(false);
  a.neighbor('far').setZone(true);
  const late = a.send('another')[0].frame.length;
  a.tree.policy = 5;
  a.neighbor('near').policies = [5];
  a.send('kept in');
  expect(crossed).toEqual([early, late].map((bytes) => [GROUP, bytes]));
  expect(dropped.splice(0)).toEqual([['forbidden', GROUP]]);

  a.neighbor('far').policies = [5];
  a.neighbor('far').bytesPerMs = 1;
  for (let count = 0; count < 50; count++) a.send('x'.repeat(1_000));
  expect(new Set(dropped.map(String))).toEqual(new Set([`queueFull,${GROUP}`]));
  expect(crossed.length - 2).toBeLessThanOrEqual(50 - dropped.length);
});

test("one group's error holds up no other's frame", () => {
  const a = node('a', ['b']);
  a.tables.unflushed.add({ packer: { flush: () => expect.fail('a planted fault') } });
  a.add('one');
  expect(() => flushFrames(a.tables.unflushed)).toThrow('a planted fault');
  expect(addressees(a.sent)).toEqual(['b']);
});

test('a relay passes the same bytes on, but not back, and delivers only if it has receivers', () => {
  const [a, b] = [node('a', ['b']), node('b', ['a', 'c'])];
  b.tree.parent = 'a';
  const [{ frame }] = a.send('one');
  expect(b.take(frame, 'a')).toEqual([{ to: ['c'], frame }]);
  b.tree.isReceiving = true;
  b.take(a.send('two')[0].frame, 'a');
  expect(b.delivered).toEqual(['two']);
  expect(b.tree.counters).toMatchObject({ frames: 2, fromParent: 2, own: 0, parentBytes: 2 * frame.length });
  expect(b.neighbor('a').inbound.frames).toBe(2);
});

test("a replay, a forgery and a stranger's frame go no further, and use up no number", () => {
  const [a, b, forger] = [node('a', ['b']), node('b', ['a', 'c']), node('a', ['b'], { secret: 2 })];
  const [{ frame }] = a.send('one');
  const damaged = Buffer.from(frame);
  damaged[30] ^= 1;
  const tries = [
    [frame, 'x'],
    [damaged, 'a'],
    [forger.send('one')[0].frame, 'a'],
    [frame, 'a'],
    [frame, 'c'],
  ];
  expect(tries.map(([bytes, from]) => b.take(bytes, from).length)).toEqual([0, 0, 0, 1, 0]);
  expect(b.drops).toEqual(['stranger', 'badSeal', 'badSeal', 'duplicate']);
});

test('each write to a table takes effect with the next frame', () => {
  const a = node('a', ['b', 'c', 'd', 'e']);
  const detoured = [];
  a.tree.policy = 5;
  for (const name of ['b', 'c', 'd']) a.neighbor(name).policies = [5];
  expect([addressees(a.send('x')), a.drops]).toEqual([['b c d'], ['forbidden']]);
  a.tree.withheld.set(nodeId('b'), 1);
  expect(addressees(a.send('x'))).toEqual(['c d']);
  Object.assign(a.tree.nextHops[1].path, { direct: undefined, detour: { carry: (port) => detoured.push(port) } });
  expect([addressees(a.send('x')), detoured]).toEqual([['d'], ['data']]);
  a.neighbor('d').mtuBytes = 600;
  expect([a.send('x'.repeat(1_000)), a.split]).toEqual([[], [['d', 600]]]);
});

test('a frame under a policy is refused from a neighbour that the policy does not permit', () => {
  const [a, b] = [node('a', ['b']), node('b', ['a', 'c'])];
  b.tree.policy = 5;
  b.neighbor('c').policies = [5];
  expect([b.take(a.send('x')[0].frame, 'a'), b.drops, b.neighbor('a').hasPolicyTraffic]).toEqual([
    [],
    ['forbidden'],
    true,
  ]);
});

test("a neighbour's rate holds up its frames, and nobody else's", () => {
  const a = node('a', ['slow', 'fast']);
  a.neighbor('slow').bytesPerMs = 100;
  const sent = [1, 2, 3].flatMap(() => a.send('x'.repeat(955)));
  expect(addressees(sent)).toEqual(['slow fast', 'fast', 'fast']);
  const after = (ms) => {
    a.tables.nowMs += ms;
    return addressees(a.flush());
  };
  expect([9, 1, 9, 1].map(after)).toEqual([[], ['slow'], [], ['slow']]);
});

test('a frame of a range holds one channel, and goes only where that is wanted', () => {
  const a = node('a', ['b', 'c'], { isLabelled: true });
  a.tree.nextHops[0].channels = [1, 2];
  a.tree.nextHops[1].channels = [1, 3];
  for (const channel of [1, 1, 2, 3]) a.add('x', channel);
  expect(addressees(a.flush())).toEqual(['b c', 'c']);
});

test('control is called only for a source that is not ready, and for the frames that it samples', () => {
  const a = node('a', ['b']);
  expect(isReadyToSend(a.tables, GROUP)).toBe(false);
  Object.assign(a.tree, { isReady: true, sampleEvery: 4 });
  a.tables.nowMs = 9;
  expect([isReadyToSend(a.tables, GROUP), a.tree.counters.sentAtMs]).toEqual([true, 9]);
  for (let count = 0; count < 6; count++) a.send('x');
  expect(a.upcalls).toEqual(['prepareSource', 0, 4]);
});
