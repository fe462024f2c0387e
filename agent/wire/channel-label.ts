import { WHOLE_HEADER_BYTES } from './chunk.ts';
import { HEADER_BYTES } from './frame.ts';
import type { PreambleWriter } from './packer.ts';

/** A labelled frame holds packets of one channel, and its first chunk is that channel's number. */
export const LABEL_BYTES = WHOLE_HEADER_BYTES + 4;

export const CHANNEL_LABEL: PreambleWriter = {
  bytes: LABEL_BYTES,
  write(frame, _number, channel): void {
    frame.writeUInt32BE(channel, frame.writeUIntBE(LABEL_BYTES - WHOLE_HEADER_BYTES, HEADER_BYTES, WHOLE_HEADER_BYTES));
  },
};

export const readLabel = (body: Buffer): number | undefined =>
  body.length < LABEL_BYTES ? undefined : body.readUInt32BE(WHOLE_HEADER_BYTES);
