/** This folder holds the UDP socket between agents, in a batched and a portable form. */

import type { Counters } from '../../forward/counters.ts';
import type { OverlaySocket } from '../../forward/host.ts';
import type { Endpoint } from '../../wire/contact.ts';
import type { SocketBacklog } from './backlog.ts';

export interface TransportOptions {
  address: string;
  port: number;
  counters: Counters;
  /** Runs one batch of work, and flushes what it produced. */
  batch(work: () => void): void;
  onFrame(frame: Buffer, start: number, length: number, from: Endpoint): void;
  /** The socket has failed after it was opened. */
  onFailure(error: Error): void;
}

/** The UDP socket between agents. */
export interface Transport extends OverlaySocket {
  readonly backlog: SocketBacklog;
  flush(): void;
  /** Counts what the kernel has dropped for want of buffer space, where that can be known. */
  countOverflows?(): void;
  close(): void;
}

export const SOCKET_BUFFER_BYTES = 8 * 2 ** 20;

export function endpointOf(address: string, port: number): Endpoint {
  return `${address}:${port}`;
}

export function parseEndpoint(endpoint: Endpoint): { address: string; port: number } {
  const colon = endpoint.lastIndexOf(':');
  return { address: endpoint.slice(0, colon), port: Number(endpoint.slice(colon + 1)) };
}
