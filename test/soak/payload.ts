import { MTU } from './layout.ts';

/** The last is longer than a pod's MTU. */
const SIZES = [60, 200, 1_000, 60, 1_372, 200, 500, 60, 200, 60, 3_000];
const [IP_HEADER_BYTES, UDP_HEADER_BYTES] = [20, 8];

/** In how many IP packets a pod's socket sends it. */
export function fragmentsOf(number: number): number {
  const bytes = SIZES[number % SIZES.length] + UDP_HEADER_BYTES;
  return bytes <= MTU - IP_HEADER_BYTES ? 1 : Math.ceil(bytes / ((MTU - IP_HEADER_BYTES) & ~7));
}

/** It names its tenant, sender and number over and over, so a receiver can check every byte. */
export function payload(tenant: string, sender: string, number: number): Buffer {
  return Buffer.alloc(SIZES[number % SIZES.length], `${tenant} ${sender} ${number} `);
}

/** Undefined if it is damaged. */
export function readPayload(data: Buffer) {
  const [, tenant, sender, digits] = /^(\S+) (\S+) (\d+) /.exec(data.toString('latin1', 0, 60)) ?? [];
  const number = Number(digits);
  return tenant && data.equals(payload(tenant, sender, number)) ? { tenant, sender, number } : undefined;
}
