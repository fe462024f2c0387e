import { expect } from 'vitest';
import { until } from '../../support/until.ts';

export const GROUP_METRICS = { operatorFlags: ['--group-metrics'] };

/** A group's series in the text of /metrics, each as `packets.sent` or `repairs`. */
export function groupSeriesIn(text: string, id = 'feeds/ticks'): Record<string, number> {
  const [namespace, name] = id.split('/');
  const labels = `namespace="${namespace}",group="${name}"(?:,\\w+="(\\w+)")?`;
  const lines = text.matchAll(new RegExp(`^grovecast_group_(\\w+)_total\\{${labels}\\} (\\S+)$`, 'gm'));
  return Object.fromEntries(
    lines.map(([, metric, label, value]) => [label ? `${metric}.${label}` : metric, Number(value)]),
  );
}

export const groupSeries = async (bed, id = undefined) =>
  groupSeriesIn((await bed.fetch('operator', '/metrics')).body, id);

/** Waits until these series have these values. Returns all of the group's. */
export function expectSeries(bed, expected, id = undefined) {
  return until(async () => {
    const series = await groupSeries(bed, id);
    expect(series).toMatchObject(expected);
    return series;
  });
}

export const packets = (sent: number, delivered: number) => ({ 'packets.sent': sent, 'packets.delivered': delivered });
export const bytes = (sent: number, delivered: number) => ({ 'bytes.sent': sent, 'bytes.delivered': delivered });
