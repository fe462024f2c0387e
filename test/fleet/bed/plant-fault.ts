/** For `--import`: while the file that FAIL_WHILE names exists, the method FAIL_IN of the agent's overlay throws. */
import { existsSync } from 'node:fs';

const { Overlay } = await import(new URL('../../../dist/agent/control/overlay.js', import.meta.url).href);
const method = Overlay.prototype[process.env.FAIL_IN];
Overlay.prototype[process.env.FAIL_IN] = function (...args) {
  if (existsSync(process.env.FAIL_WHILE)) throw new Error('a planted fault');
  method.apply(this, args);
};
