import { isDeepStrictEqual } from 'node:util';
import type { Assignment, GroupConfig, PodConfig } from '../../bus/config.ts';
import { parseIpv4 } from '../../crds/ipv4.ts';
import type { Audience } from './injector.ts';
import { Layers } from './layers.ts';

/** A receiver that uses the client library. */
export interface Subscriber {
  /** Its pod's name, and the order in which it takes packets. */
  readonly pod: string;
  readonly order: number;
  take(packet: Buffer, start: number, length: number, layer: number): void;
  takeGap(layer: number, missed: number | undefined): void;
}

export interface EdgeGroup {
  config: GroupConfig;
  address: number;
  layers: Layers;
  audience: Audience;
  subscribers: Set<Subscriber>;
  /** Gaps in its guaranteed layers. */
  gaps: number;
  /** The pods that are in the audience or subscribe, and when each sending pod last sent, by name. */
  receivers: Set<string>;
  sentAtMs: Map<string, number>;
}

export interface EdgePod {
  /** `namespace/name` */
  key: string;
  config: PodConfig;
  addresses: number[];
  /** This config is the first to give the pod's address. For a finished pod, the one before listed it without. */
  isNews: boolean;
  /** Its namespace's groups, by address. */
  groups: ReadonlyMap<number, EdgeGroup>;
  sends: Set<string>;
  receives: Set<string>;
}

export const NOBODY: Audience = { outlets: [], mtu: 0 };

export const podKey = ({ namespace, name }: PodConfig): string => `${namespace}/${name}`;

const signedAddress = (text: string): number => parseIpv4(text) | 0;

/** A config, indexed for the packet path. Groups that were in the previous one keep their state. */
export class Policy {
  readonly groups = new Map<number, EdgeGroup>();
  readonly pods: EdgePod[];

  constructor({ groups, pods }: Pick<Assignment, 'groups' | 'pods'>, previous?: Policy) {
    const byNamespace = new Map<string, Map<number, EdgeGroup>>();
    for (const config of groups) {
      const old = previous?.groups.get(config.id);
      const group: EdgeGroup = {
        config,
        address: signedAddress(config.address),
        layers: old && isDeepStrictEqual(old.config, config) ? old.layers : new Layers(config),
        audience: NOBODY,
        subscribers: old?.subscribers ?? new Set(),
        gaps: old?.gaps ?? 0,
        receivers: old?.receivers ?? new Set(),
        sentAtMs: old?.sentAtMs ?? new Map(),
      };
      this.groups.set(config.id, group);
      byNamespace.set(config.namespace, (byNamespace.get(config.namespace) ?? new Map()).set(group.address, group));
    }
    const hadAddress = new Map(previous?.pods.map(({ key, addresses }) => [key, addresses.length > 0]));
    this.pods = pods.map((config) => ({
      key: podKey(config),
      config,
      addresses: config.addresses.map(signedAddress),
      isNews: !(hadAddress.get(podKey(config)) ?? config.finished),
      groups: byNamespace.get(config.namespace) ?? new Map(),
      sends: new Set(config.sends),
      receives: new Set(config.receives),
    }));
  }
}
