import { WHOLE_HEADER_BYTES } from './chunk.ts';
import { LAYER_OFFSET, LayerBits } from './frame.ts';

/** A labelled frame holds packets of one channel, and its first chunk is that channel's number. */
export const LABEL_BYTES = WHOLE_HEADER_BYTES + 4;

export const isLabelled = (frame: Buffer, start: number): boolean =>
  ((frame[start + LAYER_OFFSET] as number) & LayerBits.labelled) !== 0;

export function writeLabel(target: Buffer, start: number, channel: number): void {
  target.writeUInt32BE(channel, target.writeUIntBE(LABEL_BYTES - WHOLE_HEADER_BYTES, start, WHOLE_HEADER_BYTES));
}

export const readLabel = (body: Buffer): number | undefined =>
  body.length < LABEL_BYTES ? undefined : body.readUInt32BE(WHOLE_HEADER_BYTES);
