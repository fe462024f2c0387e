import type { PodConfig } from '../../../bus/config.ts';
import type { Interface } from '../../linux/interfaces.ts';
import type { Address } from '../../wire/ip/address.ts';
import { type PodRights, podKey } from '../groups/rights.ts';
import { HOLD_MS } from './backlog.ts';
import { Veth, type VethDriver } from './veth.ts';

/** The veth pair of hostNetwork pods. They send and join on the near end. */
export const HOST_PAIR = { near: 'grovecast0', far: 'grovecast1' };

/** What a restart must not forget: the veth that each pod has or, without one, that the pod has lost its own. */
export interface Binding {
  pod: string;
  instance?: string | undefined;
  veth?: { index: number; name: string } | undefined;
}

export const awaitsAddress = ({ addresses, config }: PodRights): boolean => addresses.length === 0 && !config.finished;

const shares = (a: Address[], b: Address[]): boolean => a.some((address) => b.includes(address));

/**
 * Binds veths to pods by the addresses that the kernel shows at their far ends. That needs no knowledge of the CNI and no
 * trust in a packet's source. A binding holds while its pod does, so a pod that gives itself another's address gains nothing.
 */
export class Veths {
  /** All of the node's interfaces. */
  links: Interface[] = [];
  readonly #driver: VethDriver;
  readonly #byIndex = new Map<number, Veth>();
  /** Veths that went before their pod was known, and when. Their packets may still be waiting. */
  readonly #departed = new Map<Veth, number>();
  /** By index, all veths that have lately gone. */
  readonly #gone = new Map<number, { veth: Veth; atMs: number }>();
  /** Pods whose veth has gone, with their instance at the time. Until the kubelet says so, another pod may have their address. */
  readonly #vacated = new Map<string, string | undefined>();

  constructor(driver: VethDriver) {
    this.#driver = driver;
  }

  get(index: number): Veth | undefined {
    return this.#byIndex.get(index);
  }

  /** A frame can outlast the veth that it came from. */
  sourceAt(index: number): Veth | undefined {
    return this.#byIndex.get(index) ?? this.#gone.get(index)?.veth;
  }

  get bindings(): Binding[] {
    const bound = this.all().flatMap(({ rights, link: { index, name, peer } }) =>
      rights && peer ? [{ pod: rights.key, instance: rights.config.instance, veth: { index, name } }] : [],
    );
    const keys = new Set(bound.map(({ pod }) => pod));
    const vacated = [...this.#vacated].filter(([pod]) => !keys.has(pod));
    return [...bound, ...vacated.map(([pod, instance]) => ({ pod, instance }))];
  }

  /** A pod whose veth has gone since then has no claim to another that shows its address. */
  restore(bindings: Binding[]): void {
    for (const binding of bindings) if (!this.recall(binding)) this.#vacated.set(binding.pod, binding.instance);
  }

  /** Returns whether the veth is still there. It then leads to the pod, even if the pod's address has moved into a guest. */
  recall({ pod, veth: link }: Binding): boolean {
    const veth = link && this.#byIndex.get(link.index);
    if (!veth || veth.link.name !== link?.name) return false;
    veth.earlierPod = pod;
    return true;
  }

  all(): Veth[] {
    return [...this.#byIndex.values()];
  }

  /** With those that have lately gone, since a job can send and end between two reports. */
  recent(): Veth[] {
    return [...this.#byIndex.values(), ...this.#gone.values().map(({ veth }) => veth)];
  }

  vacate(pod: PodConfig): void {
    this.#vacated.set(podKey(pod), pod.instance);
  }

  /** Returns the veths that have gone or have another MTU. */
  rescan(links: Interface[], nowMs: number): Veth[] {
    const changed: Veth[] = [];
    const present = new Map(
      links.filter((link) => link.peer || link.name === HOST_PAIR.far).map((link) => [link.index, link]),
    );
    for (const [index, veth] of this.#byIndex) {
      if (present.has(index)) continue;
      this.#byIndex.delete(index);
      veth.isGone = true;
      changed.push(veth);
      this.#gone.set(index, { veth, atMs: nowMs });
      if (!veth.link.peer) continue;
      if (veth.rights) this.vacate(veth.rights.config);
      else this.#departed.set(veth, nowMs);
    }
    for (const [veth, atMs] of this.#departed) if (nowMs - atMs > HOLD_MS) this.#departed.delete(veth);
    for (const [index, { atMs }] of this.#gone) if (nowMs - atMs > HOLD_MS) this.#gone.delete(index);
    this.links = links;
    for (const [index, link] of present) {
      const veth = this.#byIndex.get(index) ?? new Veth(link, this.#driver, nowMs);
      if (veth.link.mtu !== link.mtu) changed.push(veth);
      veth.setLink(link);
      this.#byIndex.set(index, veth);
    }
    return changed;
  }

  /** Returns the running pods that have an address but no veth. */
  bind(pods: PodRights[], host: PodRights | undefined, nowMs: number): PodRights[] {
    const free = new Map(pods.filter(({ addresses }) => addresses.length > 0).map((pod) => [pod.key, pod]));
    for (const key of this.#vacated.keys()) if (!free.has(key)) this.#vacated.delete(key);
    for (const veth of [...this.#byIndex.values(), ...this.#departed.keys()]) {
      if (!veth.link.peer) {
        veth.rights = host;
        continue;
      }
      const successor = veth.rights && free.get(veth.rights.key);
      if (veth.rights && !successor) veth.former = { rights: veth.rights, untilMs: nowMs };
      veth.rights =
        successor && veth.rights && shares(successor.addresses, veth.rights.addresses) ? successor : undefined;
      if (veth.rights && !this.#departed.has(veth)) free.delete(veth.rights.key);
    }

    const someAwaitAddress = pods.some(awaitsAddress);
    const candidates = [...free.values()].filter((pod) => this.#mayBind(pod, someAwaitAddress));
    const unbound = candidates.length > 0 ? this.all().filter(({ rights, link }) => !rights && link.peer) : [];
    const byNamespace = Map.groupBy(unbound.length > 0 ? this.links : [], ({ peer }) => peer?.namespace);
    for (const veth of unbound) veth.inspect(byNamespace.get(veth.link.peer?.namespace));
    const leadsTo = ({ addresses, mayHaveGuest, earlierPod }: Veth, pod: PodRights): boolean =>
      shares(addresses, pod.addresses) || (mayHaveGuest && earlierPod === pod.key);
    for (const pod of candidates) {
      // Of two veths that show one pod's address, or one that shows two pods', none can be trusted.
      const leadsToPod = (veth: Veth): boolean => leadsTo(veth, pod);
      const present = unbound.filter(leadsToPod);
      const [veth, rival] =
        present.length > 0 || !pod.isNewlyAddressed ? present : [...this.#departed.keys()].filter(leadsToPod);
      if (!veth || rival || pods.some((other) => other !== pod && leadsTo(veth, other))) continue;
      veth.rights = pod;
      if (this.#departed.has(veth)) this.vacate(pod.config);
      else free.delete(pod.key);
    }
    return [...free.values()].filter(({ config }) => !config.finished);
  }

  #mayBind({ key, config, isNewlyAddressed }: PodRights, someAwaitAddress: boolean): boolean {
    if (config.finished) return isNewlyAddressed;
    if (!this.#vacated.has(key)) return true;
    return config.instance === undefined ? !someAwaitAddress : config.instance !== this.#vacated.get(key);
  }
}
