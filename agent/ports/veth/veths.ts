import type { PodConfig } from '../../../bus/config.ts';
import { codeOf } from '../../../runtime/errors.ts';
import type { Interface, Interfaces } from '../../linux/interfaces.ts';
import type { Address } from '../../wire/ip/address.ts';
import { type EdgePod, podKey } from '../groups/rights.ts';
import { newOutlet, type Outlet } from '../io/egress.ts';
import { HOLD_MS } from './backlog.ts';
import { HostPort } from './host-port.ts';
import { Memberships } from './joins.ts';
import { Allowance } from './pod-limits.ts';

/** The host side of a veth that leads into another network namespace, or to the node's hostNetwork pods. */
export interface Veth extends Outlet {
  link: Interface;
  /** For the agent's own packets, which neither a filter nor a full queue may keep from the pod. */
  readonly control: Outlet;
  readonly seenAtMs: number;
  readonly memberships: Memberships;
  readonly allowance: Allowance;
  /** The addresses that were last seen at its far end. */
  addresses: Address[];
  /** It has sent a run that this kernel cannot pass on. */
  sendsRuns: boolean;
  /** Undefined while no pod is known to be behind it. */
  pod: EdgePod | undefined;
  /** The pod that was behind it until the config ceased to list it. */
  former: { pod: EdgePod; untilMs: number } | undefined;
  /** The interface has been removed. What it has sent may still be waiting. */
  isGone: boolean;
  /** The ids of the `Reliable` groups to which its pod has sent, each with whether a socket has. */
  readonly sentTo: Map<number, boolean>;
  /** Frames of it may have been lost unread. Until then, a first packet to a group may not be the first that was sent. */
  doubtedUntilMs: number;
}

/** What a restart must not forget: the veth that each pod has or, without one, that the pod has lost its own. */
export interface Binding {
  pod: string;
  instance?: string | undefined;
  veth?: { index: number; name: string } | undefined;
}

/** A pod's deletion can overtake the packets that wait in the kernel by this much. */
const LAST_FRAMES_MS = 2_000;

/** The pod with whose rights a packet was sent that the agent read at that time. */
export function senderOf({ pod, former, isGone }: Veth, readAtMs: number): EdgePod | undefined {
  return pod ?? (former && readAtMs < former.untilMs + (isGone ? LAST_FRAMES_MS : 0) ? former.pod : undefined);
}

/** Whether it may send to a `Reliable` group, which must lose nothing of a burst. */
export const mayBurst = ({ pod }: Veth): boolean =>
  !pod || pod.sends.keys().some(({ config }) => config.delivery === 'Reliable');

const shares = (a: Address[], b: Address[]): boolean => a.some((address) => b.includes(address));

/**
 * Binds veths to pods by the addresses that the kernel shows at their far ends. That needs no knowledge of the CNI and no
 * trust in a packet's source. A binding holds while its pod does, so a pod that gives itself another's address gains nothing.
 */
export class Veths {
  /** All of the node's interfaces. */
  links: Interface[] = [];
  readonly #interfaces: Pick<Interfaces, 'list' | 'addresses'>;
  readonly #byIndex = new Map<number, Veth>();
  /** Veths that went before their pod was known, and when. Their packets may still be waiting. */
  readonly #departed = new Map<Veth, number>();
  /** By index, all veths that have lately gone. */
  readonly #gone = new Map<number, { veth: Veth; atMs: number }>();
  /** Pods whose veth has gone, with their instance at the time. Until the kubelet says so, another pod may have their address. */
  readonly #vacated = new Map<string, string | undefined>();

  constructor(interfaces: Pick<Interfaces, 'list' | 'addresses'>) {
    this.#interfaces = interfaces;
  }

  get(index: number): Veth | undefined {
    return this.#byIndex.get(index);
  }

  /** A frame can outlast the veth that it came from. */
  sourceAt(index: number): Veth | undefined {
    return this.#byIndex.get(index) ?? this.#gone.get(index)?.veth;
  }

  get bindings(): Binding[] {
    const bound = this.all().flatMap(({ pod, link: { index, name, peer } }) =>
      pod && peer ? [{ pod: pod.key, instance: pod.config.instance, veth: { index, name } }] : [],
    );
    const keys = new Set(bound.map(({ pod }) => pod));
    const vacated = [...this.#vacated].filter(([pod]) => !keys.has(pod));
    return [...bound, ...vacated.map(([pod, instance]) => ({ pod, instance }))];
  }

  /** A pod whose veth has gone since then has no claim to another that shows its address. */
  restore(bindings: Binding[]): void {
    for (const { pod, instance, veth } of bindings)
      if (!veth || this.#byIndex.get(veth.index)?.link.name !== veth.name) this.#vacated.set(pod, instance);
  }

  all(): Veth[] {
    return [...this.#byIndex.values()];
  }

  vacate(pod: PodConfig): void {
    this.#vacated.set(podKey(pod), pod.instance);
  }

  rescan(nowMs: number): void {
    const links = this.#interfaces.list();
    const present = new Map(
      links.filter((link) => link.peer || HostPort.isFarEnd(link)).map((link) => [link.index, link]),
    );
    for (const [index, veth] of this.#byIndex) {
      if (present.has(index)) continue;
      this.#byIndex.delete(index);
      veth.isGone = true;
      this.#gone.set(index, { veth, atMs: nowMs });
      if (!veth.link.peer) continue;
      if (veth.pod) this.vacate(veth.pod.config);
      else this.#departed.set(veth, nowMs);
    }
    for (const [veth, atMs] of this.#departed) if (nowMs - atMs > HOLD_MS) this.#departed.delete(veth);
    for (const [index, { atMs }] of this.#gone) if (nowMs - atMs > HOLD_MS) this.#gone.delete(index);
    this.links = links;
    for (const [index, link] of present) {
      const path = link.hasQueue ? 'shaped' : 'direct';
      const known = this.#byIndex.get(index);
      if (known && known.link.hasQueue !== link.hasQueue) known.path = path;
      const fresh = {
        ...newOutlet(index, path),
        control: newOutlet(index, 'direct'),
        seenAtMs: nowMs,
        memberships: new Memberships(),
        allowance: new Allowance(),
        addresses: [],
        sendsRuns: false,
        pod: undefined,
        former: undefined,
        isGone: false,
        sentTo: new Map(),
        doubtedUntilMs: 0,
      };
      this.#byIndex.set(index, Object.assign(known ?? fresh, { link }));
    }
  }

  /** Returns the running pods that have an address but no veth. */
  bind(pods: EdgePod[], host: EdgePod | undefined, nowMs: number): EdgePod[] {
    const free = new Map(pods.filter(({ addresses }) => addresses.length > 0).map((pod) => [pod.key, pod]));
    for (const key of this.#vacated.keys()) if (!free.has(key)) this.#vacated.delete(key);
    for (const veth of [...this.#byIndex.values(), ...this.#departed.keys()]) {
      if (!veth.link.peer) {
        veth.pod = host;
        continue;
      }
      const successor = veth.pod && free.get(veth.pod.key);
      if (veth.pod && !successor) veth.former = { pod: veth.pod, untilMs: nowMs };
      veth.pod = successor && veth.pod && shares(successor.addresses, veth.pod.addresses) ? successor : undefined;
      if (veth.pod && !this.#departed.has(veth)) free.delete(veth.pod.key);
    }

    const someAwaitAddress = pods.some(({ addresses, config }) => addresses.length === 0 && !config.finished);
    const candidates = [...free.values()].filter((pod) => this.#mayBind(pod, someAwaitAddress));
    const unbound = candidates.length > 0 ? this.all().filter(({ pod, link }) => !pod && link.peer) : [];
    for (const veth of unbound) this.inspect(veth);
    for (const pod of candidates) {
      // Of two veths that show one pod's address, or one that shows two pods', none can be trusted.
      const leadsToPod = (veth: Veth): boolean => shares(veth.addresses, pod.addresses);
      const present = unbound.filter(leadsToPod);
      const [veth, rival] = present.length > 0 || !pod.isNews ? present : [...this.#departed.keys()].filter(leadsToPod);
      if (!veth || rival || pods.some((other) => other !== pod && shares(other.addresses, veth.addresses))) continue;
      veth.pod = pod;
      if (this.#departed.has(veth)) this.vacate(pod.config);
      else free.delete(pod.key);
    }
    return [...free.values()].filter(({ config }) => !config.finished);
  }

  /** Reads the addresses at the far end. */
  inspect(veth: Veth): void {
    const { peer } = veth.link;
    try {
      const entries = this.#interfaces.addresses(peer?.namespace).filter(({ index }) => index === peer?.index);
      if (entries.length > 0) veth.addresses = entries.map(({ address }) => address);
    } catch (error) {
      // The namespace has just gone, or it is not ours to look into, like the one behind a nested node's uplink.
      if (!['EINVAL', 'EACCES'].includes(codeOf(error) ?? '')) throw error;
    }
  }

  #mayBind({ key, config, isNews }: EdgePod, someAwaitAddress: boolean): boolean {
    if (config.finished) return isNews;
    if (!this.#vacated.has(key)) return true;
    return config.instance === undefined ? !someAwaitAddress : config.instance !== this.#vacated.get(key);
  }
}
