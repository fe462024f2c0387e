import { Counter, Gauge, type Registry } from 'prom-client';

export interface MetricDefinition<Source> {
  name: string;
  type: 'counter' | 'gauge';
  help: string;
  /** With a label, `read` gives a value for each of the label's values, which must be a small fixed set. */
  label?: string;
  read(source: Source): number | Record<string, number>;
}

/** Values are read when Prometheus asks, so the code that is measured only increments plain numbers. */
export function registerMetrics<Source>(registry: Registry, metrics: MetricDefinition<Source>[], source: Source): void {
  for (const { name, type, help, label, read } of metrics) {
    const collect = (): void => {
      const value = read(source);
      metric.reset();
      if (typeof value === 'number') metric.inc(value);
      else for (const [key, each] of Object.entries(value)) metric.inc({ [label as string]: key }, each);
    };
    const options = { name, help, labelNames: label ? [label] : [], registers: [registry], collect };
    const metric: Counter | Gauge = type === 'counter' ? new Counter(options) : new Gauge(options);
  }
}
