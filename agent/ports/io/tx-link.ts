import type { Socket } from '../../linux/libc.ts';
import { Recurrence } from '../../util/recurrence.ts';
import type { Address } from '../../wire/ip/address.ts';
import type { FlowTable } from './flow-table.ts';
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

/** Delivers by other means than the link, for the addresses that need it. */
export interface Diverter {
  diverts(address: Address): boolean;
  /** It and `writeIntoLink` return the error's number, or 0. */
  write(packet: Buffer, flags: number, writeIntoLink: () => number): number;
}

/** An interface into which the agent writes. */
export class TxLink {
  readonly interfaceIndex: number;
  readonly linkAddress: Buffer;
  readonly failures = new WriteFailures();
  /** What has been written into it, if it leads to a pod. */
  readonly written: FlowTable | undefined;
  path: WritePath;
  diverter: Diverter | undefined;
  /** It has refused a run of datagrams, and gets them one by one until then. */
  singlyUntilMs = 0;

  constructor(interfaceIndex: number, path: WritePath) {
    this.interfaceIndex = interfaceIndex;
    this.linkAddress = linkAddress(interfaceIndex);
    this.path = path;
  }
}

/** Returns the error's number, or 0. */
export function writeTo(txLink: TxLink, socket: Socket, frame: Buffer): number {
  return Math.max(-socket.send(frame, txLink.linkAddress), 0);
}
