import { expect, test } from 'vitest';
import { until } from '../support/until.ts';
import { ADDRESS, describeFleet, expectExactly, expectGroup, PORT, startBed } from './bed/index.ts';
import { startLayeredLine } from './bed/layers.ts';

describeFleet('a layer that no subscriber takes', () => {
  const story = (delivery: string) => async () => {
    const bed = await startBed(['a1', 'a2', 'a3']);
    const { sendQuotes } = await startLayeredLine(bed, delivery);
    expect(await sendQuotes()).toEqual([]);
    const socket = await (await bed.pod('feeds/plain', 'a3')).join(ADDRESS, PORT + 1);
    await expectGroup(bed, 'feeds/ticks', { receivers: 3 });
    expect(await sendQuotes()).toEqual(['a2', 'a3']);
    await expectExactly(200, socket);
    await socket.leave();
    await until(async () => expect(await sendQuotes()).toEqual([]));
  };
  test('of a Reliable group crosses no edge until a socket joins', story('Reliable'));
  test('of a BestEffort group crosses no edge until a socket joins', { tags: 'slow' }, story('BestEffort'));
});
