/** Prints the table on aggregation of docs/addresses.md. */
import { aggregate } from '../support/feeds.ts';
import { table } from './experiments.ts';

const CHANNELS = 10_000;
const RATES = {
  '1% of the channels at 5,000 times the rest': (rank) => (rank < CHANNELS / 100 ? 5_000 : 1),
  '2% at 1,000 times': (rank) => (rank < CHANNELS / 50 ? 1_000 : 1),
  'Zipf, exponent 1.5': (rank) => (rank + 1) ** -1.5,
  'Zipf, exponent 1': (rank) => (rank + 1) ** -1,
};
const percent = (share) => `${(100 * share).toFixed(1)}%`;

const rows = Object.entries(RATES).map(([name, rateOf]) => {
  const run = aggregate(
    1,
    Array.from({ length: CHANNELS }, (_, rank) => rateOf(rank)),
    0.5,
    120,
    60,
  );
  const { exactEntries, entries, leak, settlingLeak, lost } = run;
  return [name, exactEntries, entries, (exactEntries / entries).toFixed(1), percent(leak), percent(settlingLeak), lost];
});
console.log(
  table(['Rates', 'Exact entries', 'Aggregated', 'Times fewer', 'Leak', 'While settling', 'Wanted packets lost'], rows),
);
