/** The bounds of a ping. They stand apart from its schemas, which the command does not load for `--help`. */

/** `size` is that of a UDP payload. Probes go at 100 a second, so a ping takes at most 7.2 Mbit/s for 3 s. */
export const PING_LIMITS = {
  count: { least: 1, most: 300, usual: 100 },
  size: { least: 100, most: 8_972, usual: 1_200 },
};

/** The longest that the operator takes to answer. */
export const PING_TIMEOUT_MS = 12_000;
