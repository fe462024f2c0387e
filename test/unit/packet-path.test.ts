import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';

test.each([
  ['with no other setting', {}],
  ['with listed ports', { ports: [5000] }],
])(
  'a BestEffort packet of a group %s touches at most 12 files below the ports, and none of control',
  (_what, settings) => {
    const { share, files } = JSON.parse(
      execFileSync(process.execPath, ['test/unit/packet-path-main.ts', JSON.stringify(settings)]),
    );
    const core = files.filter((file) => !/^agent\/(host|ports|linux)\//.test(file));
    expect(share).toBe(1);
    expect(core).toContain('agent/forward/pipeline.ts');
    expect(core.filter((file) => /^agent\/(control|delivery)\//.test(file))).toEqual([]);
    expect(core.length, core.join(' ')).toBeLessThanOrEqual(12);
  },
);
