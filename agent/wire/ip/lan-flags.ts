/**
 * The flags that go with `FROM_LAN`. Bits 2 to 4 hold the LAN's place among its group's networks, and bit 5 tells apart the two gateways
 * that listen there. The release 9a909bb leaves them zero.
 */

import { FROM_LAN } from './ip.ts';

/** In place of a LAN: the packet is for pods alone, because another gateway has put it on that LAN. */
export const NO_LAN = 7;

export const flagsFromLan = (lan: number, listener: number): number => FROM_LAN | (lan << 2) | (listener << 5);

export const lanOf = (flags: number): number => (flags >> 2) & 7;

export const listenerOf = (flags: number): number => (flags >> 5) & 1;
