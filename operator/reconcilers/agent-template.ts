import { readFileSync } from 'node:fs';
import { parse } from 'yaml';
import { z } from 'zod';
import { stringMap } from '../../crds/common.ts';
import type { FleetSpec } from '../../crds/overlay-fleet.ts';
import { messageOf, UserError } from '../../runtime/errors.ts';

const AGENT_CONTAINER = 'agent';

/** A DaemonSet's selector cannot change, so it holds only the labels that no value of the chart changes. */
const SELECTOR_LABELS = ['app.kubernetes.io/name', 'app.kubernetes.io/instance', 'app.kubernetes.io/component'];

const podTemplate = z.object({
  metadata: z.looseObject({
    labels: stringMap.refine(
      (labels) => SELECTOR_LABELS.every((key) => key in labels),
      `must hold ${SELECTOR_LABELS.join(', ')}`,
    ),
    annotations: stringMap.optional(),
  }),
  spec: z.looseObject({
    nodeSelector: stringMap.optional(),
    containers: z
      .array(z.looseObject({ name: z.string(), args: z.array(z.string()).optional() }))
      .refine(
        (containers) => containers.some(({ name }) => name === AGENT_CONTAINER),
        `must hold one named ${AGENT_CONTAINER}`,
      ),
  }),
});

export type PodTemplate = z.infer<typeof podTemplate>;

export interface DaemonSetSpec {
  selector: { matchLabels: Record<string, string> };
  updateStrategy: object;
  template: PodTemplate;
}

export function readAgentTemplate(path: string): PodTemplate {
  try {
    return podTemplate.parse(parse(readFileSync(path, 'utf8')));
  } catch (error) {
    const cause = error instanceof z.ZodError ? z.prettifyError(error) : messageOf(error);
    throw new UserError(`cannot use ${path} as the agents' pod template: ${cause}`);
  }
}

/** The chart's template, with the OverlayFleet's changes. */
export function daemonSetSpec({ metadata, spec }: PodTemplate, changes: FleetSpec['agent'] = {}): DaemonSetSpec {
  const { labels, annotations, nodeSelector, resources, ...replaced } = changes;
  const matchLabels = Object.fromEntries(SELECTOR_LABELS.map((key) => [key, metadata.labels[key] as string]));
  // Two agents can be on a node only if the new one takes the ports over from the old.
  const handsOver = spec.containers.some(({ args }) => args?.includes('--run-dir'));
  const rollingUpdate = handsOver ? { maxUnavailable: 0, maxSurge: '10%' } : { maxUnavailable: '10%', maxSurge: 0 };
  return {
    selector: { matchLabels },
    updateStrategy: { type: 'RollingUpdate', rollingUpdate },
    template: {
      metadata: {
        ...metadata,
        labels: { ...metadata.labels, ...labels, ...matchLabels },
        annotations: { ...metadata.annotations, ...annotations },
      },
      spec: {
        ...spec,
        ...replaced,
        nodeSelector: { ...spec.nodeSelector, ...nodeSelector },
        containers: spec.containers.map((each) =>
          resources && each.name === AGENT_CONTAINER ? { ...each, resources } : each,
        ),
      },
    },
  };
}
