import { expect, test } from 'vitest';
import { MAPS } from '../../agent/ports/kernel/layout.ts';
import { KernelStreams, streamIdIn } from '../../agent/ports/kernel/streams.ts';
import { FrameType, HEADER_BYTES, TAG_BYTES, WIRE_VERSION } from '../../agent/wire/frame.ts';
import { udpDatagram } from '../../agent/wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED } from '../../agent/wire/ip/ipv4.ts';
import { toDataFrame } from '../../agent/wire/kernel-frame.ts';
import { InboundStream } from '../../agent/wire/replay.ts';
import { Unpacker } from '../../agent/wire/unpacker.ts';
import { randomFrom } from '../../sim/random.ts';
import { SEED } from '../support/seed.ts';

test.each([0, 2 ** 37 - 5_000])(
  'the shared window takes each number once, from %i on, and none that the agent had',
  (first) => {
    const random = randomFrom(SEED);
    const numbers = Array.from({ length: 30_000 }, (_, index) => first + index + random.below(2_000));
    const [earlier, later] = [numbers.slice(0, 1_000), numbers.slice(1_000)];
    const seen = new InboundStream(undefined);
    for (const number of earlier) if (seen.isFresh(number)) seen.window.mark(number);
    seen.newest = Math.max(...earlier);

    const streams = new KernelStreams({ share: () => new ArrayBuffer(MAPS.streams.valueBytes) });
    const id = streamIdIn(streams.hold(Buffer.alloc(16, 7), seen).name);
    const naive = new Set(earlier);
    expect(later.map((number) => streams.claim(id, number))).toEqual(
      later.map((number) => naive.size < naive.add(number).size),
    );
    expect(streams.claim(id, first + 2_500)).toBe(false);
  },
);

test.each([CHECKSUM_UNFINISHED, 0])(
  "a kernel's frame becomes a data frame with its token for a tag, and the flags %i",
  (flags) => {
    const packet = udpDatagram(
      { address: 0x0a000001, port: 1 },
      { address: 0xef010101 | 0, port: 2 },
      Buffer.from('hello'),
    );
    if (!flags) packet[27] ^= 1;
    const [header, token] = [Buffer.alloc(HEADER_BYTES, 9), Buffer.alloc(TAG_BYTES, 3)];
    header.set([WIRE_VERSION, FrameType.kernel]);
    const received = Buffer.concat([Buffer.alloc(5), header, token, packet]);
    const target = Buffer.alloc(200);
    const frame = target.subarray(0, toDataFrame(received, 5, received.length - 5, target));

    const packets = [];
    const unpacker = new Unpacker({ countDrop: expect.unreachable }, (body, start, length, given) =>
      packets.push([body.subarray(start, start + length), given]),
    );
    unpacker.unpack(frame.subarray(HEADER_BYTES, -TAG_BYTES));
    expect(packets).toEqual([[packet, flags]]);
    expect(frame.subarray(0, HEADER_BYTES)).toEqual(header.fill(FrameType.data, 1, 2));
    expect(frame.subarray(-TAG_BYTES)).toEqual(token);
  },
);
