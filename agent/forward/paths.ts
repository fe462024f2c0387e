import type { NeighborEntry } from './neighbors.ts';

/** A way to a peer other than the direct one. */
export interface Carrier {
  carry(port: string, payload: Buffer): void;
}

/** How one kind of traffic reaches one peer. All next hops that lead there share it, so one write moves them all to a detour. */
export interface PathEntry {
  /** One of these two is set, unless the routing policy forbids the direct path and no detour works. */
  readonly direct: NeighborEntry | undefined;
  readonly detour: Carrier | undefined;
  /** A path that is being tried. It gets a copy of each frame. */
  readonly trial: Carrier | undefined;
  readonly policy: number;
  /** Written by forwarding. */
  usedAtMs: number;
}
