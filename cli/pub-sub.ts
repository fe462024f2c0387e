import { once } from 'node:events';
import { createInterface } from 'node:readline';
import {
  type Client,
  connect,
  GrovecastError,
  type SubscribeOptions,
  type SubscriptionEvent,
} from '../client/index.ts';
import { UserError } from '../runtime/errors.ts';
import { counted, printable, printableJson } from './render/text.ts';

interface PodFlags {
  agent?: string;
  timeout: number;
}

async function withClient({ agent, timeout }: PodFlags, work: (client: Client) => Promise<void>): Promise<void> {
  try {
    const client = await connect({ agent, timeoutMs: 1_000 * timeout });
    await work(client).finally(() => client.close());
  } catch (error) {
    throw error instanceof GrovecastError ? new UserError(printable(error.message)) : error;
  }
}

export function pub(
  group: string,
  messages: string[],
  flags: PodFlags & { layer?: string; port?: number },
): Promise<void> {
  return withClient(flags, async (client) => {
    const publisher = await client.group(group).publisher();
    const lines =
      messages.length > 0 ? messages : createInterface({ input: process.stdin, crlfDelay: Number.POSITIVE_INFINITY });
    for await (const line of lines) await publisher.send(line, flags);
    await publisher.close();
  });
}

function describe(event: Exclude<SubscriptionEvent, { type: 'message' }>): string {
  if (event.type === 'layers') return event.shed.length > 0 ? `shed: ${event.shed.join(', ')}` : 'all layers are back';
  const what = event.missed === undefined ? 'messages' : counted(event.missed, 'message');
  return `gap: ${what}${event.layer ? ` of the layer ${event.layer}` : ''} missing (${event.cause})`;
}

/** Text goes to a terminal with its control characters shown, and anywhere else as it is. */
function lineOf(event: SubscriptionEvent, isJson: boolean): string | Buffer | undefined {
  if (event.type !== 'message')
    return isJson ? `${printableJson(event)}\n` : void console.error(printable(`grovecast: ${describe(event)}`));
  if (isJson) return `${JSON.stringify({ ...event, data: event.data.toString('base64') })}\n`;
  return process.stdout.isTTY ? `${printable(String(event.data))}\n` : Buffer.concat([event.data, Buffer.from('\n')]);
}

export function sub(
  group: string,
  flags: PodFlags & Omit<SubscribeOptions, 'replay'> & { replay?: number; count?: number; output: string },
): Promise<void> {
  return withClient(flags, async (client) => {
    let left = flags.count ?? Number.POSITIVE_INFINITY;
    const { order, layers, replay: seconds } = flags;
    const replay = seconds === undefined ? undefined : { seconds };
    for await (const event of await client.group(group).subscribe({ order, layers, replay })) {
      const line = lineOf(event, flags.output === 'json');
      if (line !== undefined && !process.stdout.write(line)) await once(process.stdout, 'drain');
      if (event.type === 'message' && --left === 0) return;
    }
  });
}
