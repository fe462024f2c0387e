/** The packet sockets pass from one agent to the next with all that waits in them, so no frame is lost or read twice. */
import { closeSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { messageOf } from '../../../runtime/errors.ts';
import type { Logger } from '../../../runtime/log.ts';
import { DescriptorReceiver, sendDescriptors } from '../../linux/descriptors.ts';
import type { CaptureSocket } from '../../ports/veth/capture.ts';

/** One of `lanes` for each descriptor, in their order. */
const label = z.object({
  version: z.literal(1),
  lanes: z.array(z.object({ overflows: z.int().min(0), veths: z.array(z.int().min(0)) })),
});

const pathIn = (folder: string): string => join(folder, 'capture.sock');

/** Returns whether a successor has got them. */
export function passSockets(folder: string, open: CaptureSocket[], log: Logger): boolean {
  const text = JSON.stringify({ version: 1, lanes: open.map(({ overflows, veths }) => ({ overflows, veths })) });
  try {
    sendDescriptors(pathIn(folder), { text, descriptors: open.map(({ descriptor }) => descriptor) });
    return true;
  } catch (error) {
    log.warn(
      { cause: messageOf(error) },
      'the successor does not take the packet sockets; a moment of sending is lost',
    );
    return false;
  }
}

function labelIn(text: string): z.infer<typeof label> | undefined {
  try {
    return label.parse(JSON.parse(text));
  } catch {
    return undefined;
  }
}

/** Call the result once the predecessor has released the pods. It gives none if that one has passed none. */
export function expectSockets(folder: string, log: Logger): () => CaptureSocket[] {
  let receiver: DescriptorReceiver | undefined;
  try {
    receiver = new DescriptorReceiver(pathIn(folder));
  } catch (error) {
    log.warn({ cause: messageOf(error) }, "cannot take the running agent's packet sockets");
  }
  return () => {
    const { text = '', descriptors = [] } = receiver?.take() ?? {};
    const sockets = labelIn(text)?.lanes;
    if (sockets?.length === descriptors.length)
      return sockets.map((socket, index) => ({ ...socket, descriptor: descriptors[index] as number }));
    for (const descriptor of descriptors) closeSync(descriptor);
    return [];
  };
}
