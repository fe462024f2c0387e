import type { Contact } from './contact.ts';
import type { ControlChannel } from './control-channel.ts';
import type { Host } from './host.ts';
import type { Liveness } from './liveness.ts';

/** What the parts of one node's overlay share. */
export interface Context {
  readonly self: Contact;
  readonly host: Host;
  readonly control: ControlChannel;
  readonly liveness: Liveness;
  /** From 0 up to 1. Not for secrets. */
  random(): number;
  /** The time that the host gave with the call now being handled. */
  nowMs: number;
}
