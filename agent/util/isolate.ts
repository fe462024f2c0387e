/** Does `work` for every item, though it throws for some, and then throws the first error. So one group's fault costs no other. */
export function forEachIsolated<T>(items: Iterable<T>, work: (item: T) => void): void {
  let errors: unknown[] | undefined;
  for (const item of items) {
    try {
      work(item);
    } catch (error) {
      errors ??= [error];
    }
  }
  if (errors) throw errors[0];
}

const run = (step: () => void): void => step();

/** The same for a series of steps. */
export function runIsolated(steps: Iterable<() => void>): void {
  forEachIsolated(steps, run);
}
