/** The seed of this run's random tests. `SEED=n make test-unit` replays one. */
export const SEED = Number(process.env.SEED ?? Math.floor(Math.random() * 2 ** 31));
process.stdout.write(`SEED=${SEED}\n`);
