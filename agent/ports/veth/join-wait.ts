import { FILTER_PAUSE_MS, TICK_MS } from '../../util/constants.ts';
import type { Address } from '../../wire/ip/address.ts';
import type { GroupEntry } from '../groups/group-table.ts';
import type { PortHost } from '../io/host.ts';
import type { Veth } from './veth.ts';

/** Linux reports a join up to three ticks of its clock later, which is 30 ms at 100 Hz. */
const REPORT_MS = 40;
/** A join and a packet cross the tree equally fast, so the join needs only a small lead. Each node may delay a range's filter. */
const LEAD_MS = { address: 10, range: 2 * FILTER_PAUSE_MS };
/** A LAN gateway joins on its next tick, and then its own kernel reports that. */
const LAN_LEAD_MS = TICK_MS + REPORT_MS;
/** A packet that follows the last more closely belongs to a stream, and does not wait. */
const PAUSE_MS = 10;
/** Neither do more packets than this. */
const MAX_HELD = 8;
/** A pod's packets to further addresses do not wait. */
const MAX_ADDRESSES = 256;

/** An address to which a pod has sent. */
interface DestinationState {
  sentAtMs: number;
  /** When a packet last found the node not ready to send. */
  offTreeAtMs: number;
  /** False once a packet has waited for a report in vain, until the pod joins. */
  expectsJoin: boolean;
  /** While a packet waits, how many of the pod's had been held before it. */
  heldBefore: number | undefined;
}

interface SenderState {
  readonly destinations: Map<Address, DestinationState>;
  held: number;
}

/**
 * A program may join an address, ask there at once, and be answered there. Its kernel sends the question before it reports the join,
 * so the answer would find no receiver. The question therefore waits until the join is in force. A pod that only sends waits once.
 */
export class JoinWait {
  readonly #host: Pick<PortHost, 'loop' | 'slot'>;
  readonly #senders = new WeakMap<Veth, SenderState>();

  constructor(host: Pick<PortHost, 'loop' | 'slot'>) {
    this.#host = host;
  }

  /** Whether a packet that was read at that time must wait. If so, ask again in a millisecond. */
  holds(veth: Veth, address: Address, readAtMs: number): boolean {
    const sender = this.#senders.get(veth) ?? this.#addSender(veth);
    const destination = sender.destinations.get(address) ?? addDestination(sender, address);
    if (!destination || !veth.rights) return false;
    if (destination.expectsJoin && readAtMs - destination.sentAtMs >= PAUSE_MS) {
      destination.heldBefore ??= sender.held;
      const group = groupToJoin(veth, address);
      const isStream = sender.held - destination.heldBefore > MAX_HELD;
      if (group && !isStream && this.#isEarly(group, destination, veth.joinTable.sinceMs(address), readAtMs))
        return true;
      destination.heldBefore = undefined;
      destination.expectsJoin = !group || veth.joinTable.has(address);
    }
    destination.sentAtMs = readAtMs;
    return false;
  }

  /** Call for each packet that is held, for whatever reason. */
  handleHeld(veth: Veth): void {
    const sender = this.#senders.get(veth);
    if (sender) sender.held++;
  }

  handleJoin(veth: Veth, address: Address): void {
    const destination = this.#senders.get(veth)?.destinations.get(address);
    if (destination) destination.expectsJoin = true;
  }

  #isEarly(
    group: GroupEntry,
    destination: DestinationState,
    joinedAtMs: number | undefined,
    readAtMs: number,
  ): boolean {
    const [{ overlay }, { nowMs }] = [this.#host.slot, this.#host.loop];
    // The node finds its place on the tree meanwhile. A join sets out only from there.
    if (overlay?.prepareToSend(group.id) === false) destination.offTreeAtMs = nowMs;
    // One that is reported later cannot have been made before the packet was sent.
    if (joinedAtMs === undefined || joinedAtMs > readAtMs + REPORT_MS) return nowMs < readAtMs + REPORT_MS;
    return nowMs < Math.max(joinedAtMs, destination.offTreeAtMs) + leadMsOf(group);
  }

  #addSender(veth: Veth): SenderState {
    const sender: SenderState = { destinations: new Map(), held: 0 };
    this.#senders.set(veth, sender);
    return sender;
  }
}

function addDestination({ destinations }: SenderState, address: Address): DestinationState | undefined {
  if (destinations.size >= MAX_ADDRESSES) return undefined;
  const destination = {
    sentAtMs: Number.NEGATIVE_INFINITY,
    offTreeAtMs: Number.NEGATIVE_INFINITY,
    expectsJoin: true,
    heldBefore: undefined,
  };
  destinations.set(address, destination);
  return destination;
}

/** The address's group, if the pod may send to it, and gets it only after a join. */
function groupToJoin(veth: Veth, address: Address): GroupEntry | undefined {
  const group = veth.groupAt(address);
  const mayAsk = group && veth.rights?.sends.has(group) && veth.rights.receives.has(group);
  return mayAsk && !group.span.isFlooded ? group : undefined;
}

const leadMsOf = ({ span, config }: GroupEntry): number =>
  (span.size > 1 ? LEAD_MS.range : LEAD_MS.address) + (config.attachment?.takesIn ? LAN_LEAD_MS : 0);
