import { defineConfig } from 'vitest/config';

const suite = (name: string, timeoutMs: number, globalSetup: string[] = []) => ({
  test: { name, include: [`test/${name}/**/*.test.ts`], testTimeout: timeoutMs, hookTimeout: timeoutMs, globalSetup },
});

export default defineConfig({
  test: {
    // The fleet and cluster suites measure loss, so they must not compete for the processor.
    fileParallelism: false,
    reporters: ['default', './test/support/recap.ts'],
    projects: [
      suite('unit', 60_000),
      suite('fleet', 120_000, ['test/fleet/setup.ts']),
      suite('cluster', 600_000, ['test/cluster/setup.ts']),
    ],
  },
});
