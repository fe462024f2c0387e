import { messageOf } from '../../runtime/errors.ts';
import type { Logger } from '../../runtime/log.ts';
import { FIELD_MANAGER, type KubeClient } from './client.ts';

export interface InvolvedObject {
  apiVersion: string;
  kind: string;
  name: string;
  namespace: string | undefined;
  uid: string | undefined;
}

/** Events are best effort: one that cannot be written is not tried again. */
export async function recordEvent(
  client: KubeClient,
  log: Logger,
  involvedObject: InvolvedObject,
  event: { type: string; reason: string; message: string },
): Promise<void> {
  const { kind, name, namespace } = involvedObject;
  const now = new Date().toISOString();
  const body = {
    metadata: { generateName: `${name}-` },
    involvedObject,
    source: { component: FIELD_MANAGER },
    firstTimestamp: now,
    lastTimestamp: now,
    count: 1,
    ...event,
  };
  await client.call('POST', `/api/v1/namespaces/${namespace ?? 'default'}/events`, { body }).catch((error: unknown) => {
    log.warn({ kind, namespace, name, cause: messageOf(error) }, 'cannot record an Event');
  });
}
