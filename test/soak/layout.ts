/** Who runs where. Both tenants have a group of this name, with the same address and port. */
export const GROUP = 'ticks';
export const TENANTS = ['red', 'blue'];
export const NODES = ['a1', 'a2', 'a3', 'b1', 'b2'];
/** Their agents are never ended, so that a leak has the whole run to show. */
export const SURVIVORS = ['a1', 'b1'];

export const PER_SECOND = 100;
/** Short enough for a partition to outlast it. */
export const HISTORY_SECONDS = 4;
export const MTU = 1_400;

export const SENDERS = [
  { tenant: 'red', node: 'a1', via: 'socket' },
  { tenant: 'red', node: 'a2', via: 'library' },
  { tenant: 'red', node: 'b2', via: 'socket' },
  { tenant: 'blue', node: 'a2', via: 'socket' },
  { tenant: 'blue', node: 'a3', via: 'socket' },
  { tenant: 'blue', node: 'b1', via: 'library' },
];

/** Each has a socket and a subscription. A tenant leaves one node out, which passing pods take on and off its tree. */
export const RECEIVERS = [
  ...['a1', 'a2', 'a3', 'b2'].map((node) => ({ tenant: 'red', node })),
  ...['a1', 'a2', 'a3', 'b1'].map((node) => ({ tenant: 'blue', node })),
];
