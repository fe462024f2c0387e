import type { Socket } from '../../linux/libc.ts';
import { Recurrence } from '../../util/recurrence.ts';
import { linkAddress } from './packet-socket.ts';

export class WriteFailures extends Recurrence {
  /** Of the latest. */
  errno = 0;
}

/**
 * How frames reach an interface's driver.
 *
 * - `direct`: past its tc programs, where a CNI drops what it does not know, and so past its queue too.
 * - `shaped`: through both, so that a pod's rate limit holds. It becomes `direct` once a program drops a frame.
 * - `queued`: always through both.
 */
export type WritePath = 'direct' | 'shaped' | 'queued';

/** An interface into which the agent writes. */
export interface Outlet {
  readonly interfaceIndex: number;
  readonly linkAddress: Buffer;
  readonly failures: WriteFailures;
  path: WritePath;
  /** It has refused a run of datagrams, and gets them one by one until then. */
  singlyUntilMs: number;
}

export const newOutlet = (interfaceIndex: number, path: WritePath): Outlet => ({
  interfaceIndex,
  linkAddress: linkAddress(interfaceIndex),
  failures: new WriteFailures(),
  path,
  singlyUntilMs: 0,
});

/** Returns the error's number, or 0. */
export function writeTo(outlet: Outlet, socket: Socket, frame: Buffer): number {
  return Math.max(-socket.send(frame, outlet.linkAddress), 0);
}
