import { createDecipheriv } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { SodiumCipher } from '../../agent/host/cipher.ts';
import { REPLAY_WINDOW_FRAMES } from '../../agent/util/constants.ts';
import { nodeId } from '../../agent/wire/contact.ts';
import { Keyring, OutboundStream } from '../../agent/wire/encryption.ts';
import { readMessages, writeMessage } from '../../agent/wire/messages.ts';
import { Packer } from '../../agent/wire/packer.ts';
import { ReplayWindow } from '../../agent/wire/replay.ts';
import { Unpacker } from '../../agent/wire/unpacker.ts';
import { forAll, someBytes } from '../support/property.ts';
import { nodeNames, VirtualNetwork } from '../support/virtual-network.ts';

const cipher = new SodiumCipher();
const SECRET = Buffer.alloc(32, 7);

function pack(packets: Buffer[], frameBytes: number) {
  const frames = [];
  const outbound = new OutboundStream(
    { cipher, fillRandom: (target) => target.fill(9) },
    new Keyring([{ epoch: 0, secret: SECRET }]),
    { type: 1, group: 5, layer: 2 },
    frameBytes,
  );
  const packer = new Packer(outbound, (frame, length) => frames.push(Buffer.from(frame.subarray(0, length))));
  for (const packet of packets) packer.add(packet, 0, packet.length, 1);
  packer.flush();
  return frames;
}

function unpack(frames: Buffer[]) {
  const packets = [];
  const deliver = (packet, start, length) => packets.push(Buffer.from(packet.subarray(start, start + length)));
  const unpacker = new Unpacker({ countDrop: () => {} }, deliver);
  for (const frame of frames)
    unpacker.unpack(cipher.decrypt(cipher.deriveKey(SECRET, frame.subarray(0, 20)), frame, 0, frame.length));
  return packets;
}

describe('frames', () => {
  const packets = fc.array(someBytes(4_000, 1), { maxLength: 6 });

  test('packets of any size come out as they went in, from frames that fit', () => {
    forAll(packets, fc.integer({ min: 548, max: 1_472 }), (sent, frameBytes) => {
      const frames = pack(sent, frameBytes);
      expect(frames.filter(({ length }) => length > frameBytes)).toEqual([]);
      expect(Buffer.concat(unpack(frames)).equals(Buffer.concat(sent))).toBe(true);
      expect(unpack(frames.toReversed()).map(String).sort()).toEqual(sent.map(String).sort());
    });
  });

  test('a lost frame never yields a damaged packet', () => {
    forAll(packets, fc.nat(), (sent, lost) => {
      const frames = pack(sent, 600);
      const received = unpack(frames.filter((_, index) => index !== lost % frames.length));
      expect(received.length).toBeLessThan(Math.max(sent.length, 1));
      for (const packet of received) expect(sent.some((original) => original.equals(packet))).toBe(true);
    });
  });

  test('small packets share a frame, and large ones make runs of equal size', () => {
    expect(pack(Array(6).fill(Buffer.alloc(200)), 1_372)).toHaveLength(1);
    const sizes = pack(Array(20).fill(Buffer.alloc(1_344)), 1_372).map(({ length }) => length);
    expect(new Set(sizes.slice(0, -1))).toEqual(new Set([1_372]));
  });

  test('no body makes the unpacker throw or deliver bytes from outside it', () => {
    forAll(someBytes(60), (body) => {
      const deliver = (packet, start, length) => expect(start + length).toBeLessThanOrEqual(packet.length);
      new Unpacker({ countDrop: () => {} }, deliver).unpack(body.map((byte) => byte & 0x83));
    });
  });

  test("the layout is version 1's, and another implementation of the cipher opens it", () => {
    const [frame] = pack([Buffer.from('hello')], 100);
    expect(frame.subarray(0, 26).toString('hex')).toBe('0101000200000000000509090909090909090909000000000000');
    const key = cipher.deriveKey(SECRET, frame.subarray(0, 20));
    expect(key.toString('hex')).toBe('552e29375f31ea4c05902692f3ead5f3661c74357d02175f5d6a0003897e32c7');
    const decipher = createDecipheriv('chacha20-poly1305', key, Buffer.alloc(12), { authTagLength: 16 });
    decipher.setAAD(frame.subarray(0, 26)).setAuthTag(frame.subarray(-16));
    expect(Buffer.concat([decipher.update(frame.subarray(26, -16)), decipher.final()]).toString()).toBe(
      '\x01\x00\x05hello',
    );
  });
});

test('the replay window agrees with a set of all numbers, within its reach', () => {
  forAll(
    fc.array(fc.integer({ min: -9_000, max: 9_000 }), { maxLength: 80 }),
    fc.constantFrom(0, 2 ** 40),
    (steps, base) => {
      const [window, seen] = [new ReplayWindow(), new Set()];
      let newest = base;
      for (const sequence of [...steps, ...steps].map((step) => Math.max(base + step * 2, 0))) {
        if (seen.has(sequence)) expect(window.isFresh(sequence)).toBe(false);
        else if (sequence > newest - REPLAY_WINDOW_FRAMES + 32) expect(window.isFresh(sequence)).toBe(true);
        if (!window.isFresh(sequence)) continue;
        window.mark(sequence);
        seen.add(sequence);
        newest = Math.max(newest, sequence);
      }
    },
  );
});

describe('control messages', () => {
  const child = { name: 'n1', endpoint: '1.2.3.4:5', location: ['r', 'z'], id: 64274585979166 };
  const join = { type: 'join', group: 258, child, wants: true, details: { size: 2, relays: true, roundTripMs: 3 } };
  const fields = '00000000010200026e310009312e322e332e343a35000200017200017a01000000020100000bb800';

  test("keep version 1's layout", () => {
    const cursor = { buffer: Buffer.alloc(100), offset: 0 };
    writeMessage(cursor, join);
    expect(cursor.buffer.toString('hex', 0, cursor.offset)).toBe(`060028${fields}`);
    expect(nodeId('n1')).toBe(child.id);
  });

  test('from a later release, with unknown types and appended fields, are read', () => {
    const buffer = Buffer.from(`ee0002abcd06002f${fields}0304000102ffff`, 'hex');
    const relaying = { willingness: 3, parentWillingness: 4, vacancies: [2] };
    expect(readMessages({ buffer, offset: 0 })).toEqual([{ ...join, details: { ...join.details, relaying } }]);
  });

  test('that are cut short are refused', () => {
    for (let length = 1; length < 43; length++) {
      const buffer = Buffer.from(`060028${fields}`, 'hex').subarray(0, length);
      expect(() => readMessages({ buffer, offset: 0 })).toThrow(RangeError);
    }
  });
});

describe('an agent', () => {
  function talking() {
    const [one, two] = nodeNames(1, 1, 2);
    const network = new VirtualNetwork([one, two]);
    network.frames = [];
    network.receive(two);
    network.send(one, 'original');
    network.run(500);
    const frames = network.frames.filter(({ to }) => to === two).map(({ bytes }) => bytes);
    network.frames = [];
    return {
      network,
      one,
      two,
      frames,
      dropped: () => Object.values(network.agents.get(two).drops).reduce((a, b) => a + b, 0),
    };
  }

  test('counts replayed, altered, cut and random frames, and neither answers nor delivers', () => {
    const { network, one, two, frames, dropped } = talking();
    const altered = fc
      .tuple(fc.constantFrom(...frames), fc.nat(), fc.nat(255))
      .map(([frame, at, bits]) => frame.map((byte, index) => (index === at % frame.length ? byte ^ bits : byte)));
    const cut = fc.tuple(fc.constantFrom(...frames), fc.nat(200)).map(([frame, length]) => frame.subarray(0, length));
    forAll(fc.oneof(altered, cut, someBytes(100)), (frame) => {
      const before = dropped();
      network.inject(two, one, frame);
      expect(dropped()).toBe(before + 1);
    });
    expect(network.frames).toEqual([]);
    expect(network.received(two)).toEqual(['original']);
  });

  test('that restarts numbers from zero under a new key, and is heard', () => {
    const { network, one, two } = talking();
    network.start(one);
    network.send(one, 'again');
    network.run(1_000);
    expect(network.received(two)).toEqual(['original', 'again']);
  });

  test("without the group's key cannot reach its receivers", () => {
    const { network, one, two } = talking();
    network.start(one, Buffer.alloc(32, 3));
    network.send(one, 'forged');
    network.run(1_000);
    expect(network.received(two)).toEqual(['original']);
    expect(network.agents.get(two).drops.badSeal).toBe(1);
  });
});
