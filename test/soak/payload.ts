/** The last is longer than a pod's MTU. */
const SIZES = [60, 200, 1_000, 60, 1_372, 200, 500, 60, 200, 60, 3_000];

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
