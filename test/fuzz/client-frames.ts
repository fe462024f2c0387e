import { encodeFrame, Kind } from '../../client/wire.ts';
import { chance, edgeNumber, mutateBytes, mutateJson } from './mutate.ts';

/** A frame of the client socket, from a note or a body. That share of them is mutated, mostly within a sound header. */
export function clientFrame(random, share: number, [kind, channel, content]): Buffer {
  const body = kind === Kind.note ? Buffer.from(JSON.stringify(content)) : content;
  if (!chance(random, share)) return encodeFrame(kind, channel, body);
  if (chance(random, 0.1)) return mutateBytes(random, encodeFrame(kind, channel, body));
  if (chance(random, 0.1)) return encodeFrame(random.below(5), random.pick([channel, edgeNumber(random, 4)]), body);
  return encodeFrame(kind, channel, kind === Kind.note ? mutateJson(random, content) : mutateBytes(random, body));
}

export const creditOf = (random) => Buffer.from(edgeNumber(random, 4).toString(16).padStart(8, '0'), 'hex');
