/** A read beyond a packet that lies in a larger buffer throws nothing. It shows in a result that depends on what lies there. */
import assert from 'node:assert/strict';

const MARGIN_BYTES = 64;

/** Returns the buffer, and where the input starts in it. Without a filler there is nothing around it. */
export function surround(input: Buffer, filler: number | undefined): [Buffer, number] {
  const margin = filler === undefined ? 0 : MARGIN_BYTES;
  const buffer = Buffer.alloc(input.length + 2 * margin, filler);
  buffer.set(input, margin);
  return [buffer, margin];
}

/** Returns what `parse` makes of the input, which must be the same wherever that lies. Nothing around it may be written. */
export function confined(input: Buffer, parse: (buffer: Buffer, start: number, length: number) => unknown) {
  const [alone, ...others] = [undefined, 0x00, 0xff].map((filler) => {
    const [buffer, start] = surround(input, filler);
    const result = parse(buffer, start, input.length);
    const margins = [...buffer.subarray(0, start), ...buffer.subarray(start + input.length)];
    assert.ok(
      margins.every((byte) => byte === filler),
      'bytes outside the input were written',
    );
    return result;
  });
  for (const other of others) assert.deepEqual(other, alone, 'the result depends on bytes outside the input');
  return alone;
}
