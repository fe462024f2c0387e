import { expect, test } from 'vitest';
import { Reordering } from '../../agent/delivery/congestion/reordering.ts';

/** What counts as lost from samples of ten frames, of which so many arrive. */
function lost(arrivals) {
  const reordering = new Reordering();
  return arrivals.map((arrived) => reordering.lostOf(10, arrived));
}

test('on a path that keeps order, every missing frame is lost at once', () => {
  expect(lost([10, 9, 10, 7])).toEqual([0, 1, 0, 3]);
});

test('frames that arrive in another sample than their own are not lost', () => {
  expect(lost([11, 9, 8, 12, 9, 11])).toEqual([0, 0, 0, 0, 0, 0]);
});

test('neither reordering nor duplicates hide loss for long', () => {
  expect(lost([...Array(100).fill(11), 9, 9, 9, 9, 9, 9]).slice(100)).toEqual([0, 0, 0, 0, 1, 1]);
});
