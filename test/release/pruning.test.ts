import { expect, test } from 'vitest';
import { startLayeredLine } from '../fleet/bed/layers.ts';
import { describeMixed, expectAllUnderstood, startMixed } from './support.ts';

describeMixed('a layer that no subscriber takes', () => {
  test("goes as far as the release's agent and one edge beyond, and nobody misses it", async () => {
    const bed = await startMixed({ operator: 'new', a1: 'new', a2: 'old', a3: 'new', a4: 'new' });
    const { sendQuotes } = await startLayeredLine(bed, 'Reliable');
    expect(await sendQuotes()).toEqual(['a2', 'a3']);
    await expectAllUnderstood(bed);
  });
});
