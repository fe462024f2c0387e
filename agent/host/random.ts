import { randomFillSync } from 'node:crypto';

const pool = Buffer.alloc(4_096);
let used = pool.length;

/** Every tree draws a few bytes each second, and a call to the system's generator costs as much for four as for a thousand. */
export function fillRandom(target: Buffer): void {
  for (let index = 0; index < target.length; index++) {
    if (used === pool.length) {
      randomFillSync(pool);
      used = 0;
    }
    target[index] = pool[used++] as number;
  }
}
