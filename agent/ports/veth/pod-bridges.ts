import { HOLD_MS } from './backlog.ts';
import type { Veth } from './veth.ts';

/** The veths without a pod that matter. Others are read, but not fenced. */
export interface UnboundVeths {
  /** They may turn out to be pods', and are kept from all declared groups until that is known. */
  undecided: Veth[];
  /** They belong to other networks, such as those of Multus or Docker, and are neither read nor fenced. */
  foreign: Set<Veth>;
}

export const isNew = ({ rights, seenAtMs }: Veth, nowMs: number): boolean => !rights && nowMs - seenAtMs < HOLD_MS;

/** Tells the pod network from the node's other networks, by where pods have been found. */
export class PodBridges {
  /** The indexes of the bridges on which a pod has been bound, with undefined for a routed veth. */
  #known = new Set<number | undefined>();

  /** `awaited` is how many of the node's pods have no address yet. */
  classify(veths: Veth[], linkIndexes: ReadonlySet<number>, awaited: number, nowMs: number): UnboundVeths {
    const { bound = [], unbound = [] } = Object.groupBy(
      veths.filter(({ link }) => link.peer),
      ({ rights }) => (rights ? 'bound' : 'unbound'),
    );
    const remaining = this.#known.values().filter((bridge) => bridge === undefined || linkIndexes.has(bridge));
    this.#known = new Set([...remaining, ...bound.map(({ link }) => link.bridge)]);
    const podNamespaces = new Set(bound.map(({ link }) => link.peer?.namespace));
    const isSecond = ({ link }: Veth): boolean => podNamespaces.has(link.peer?.namespace);

    const [undecided, foreign]: [Veth[][], Veth[][]] = [[], []];
    for (const [bridge, ports] of Map.groupBy(unbound, ({ link }) => link.bridge)) {
      if (bridge === undefined) foreign.push(ports.filter(isSecond));
      else if (this.#known.has(bridge)) {
        // All bridges of Open vSwitch look like one, so there a pod's further veths are taken to be of other networks.
        const isOther = (veth: Veth): boolean => veth.link.isOvsPort && isSecond(veth);
        foreign.push(ports.filter(isOther));
        undecided.push(ports.filter((veth) => !isOther(veth)));
      } else if (this.#known.size > 0) foreign.push(ports);
      else {
        // A node's first pods. Theirs is a bridge with a new port and no more ports than pods. One port needs no fence.
        const hasNewPort = ports.some((veth) => isNew(veth, nowMs));
        if (hasNewPort && ports.length > 1 && ports.length <= awaited) undecided.push(ports);
        else if (!hasNewPort && awaited === 0) foreign.push(ports);
      }
    }
    return { undecided: undecided.flat(), foreign: new Set(foreign.flat()) };
  }
}
