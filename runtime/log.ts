/** This folder holds what the operator and the agent both need as programs: logs, probes, metrics and state files. */

import { type Logger, pino } from 'pino';

export type { Logger };

export function createLogger(component: string, level: string): Logger {
  return pino({
    level,
    base: { component },
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label) => ({ level: label }) },
  });
}
