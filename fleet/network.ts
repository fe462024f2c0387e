import { Space } from './spaces.ts';

/** `routed` gives each pod a /32 behind its own veth, as Calico does. `bridge` puts a node's pods on one bridge, as Flannel does. */
export type PodNetwork = 'routed' | 'bridge';

export interface NetworkOptions {
  cni: PodNetwork;
  underlayMtu: number;
  podMtu: number;
  /** Networks that are to be connected must be made within the same namespace. */
  within?: Space | undefined;
}

export interface NodeHost {
  name: string;
  address: string;
  space: Space;
}

export interface PodHost {
  address: string;
  space: Space;
  node: NodeHost;
  /** The name of the veth's end on the node. */
  veth: string;
}

/** Nodes must have addresses in this /16, and pods outside it. */
export const CORE_ADDRESS = '10.99.0.1';
const GATEWAY = '169.254.1.1';

/** Nodes and pods as network namespaces. The nodes share a switch that carries no multicast, in the core's namespace. */
export class FleetNetwork {
  readonly core: Space;
  readonly #options: NetworkOptions;
  readonly #spaces: Space[] = [];
  #links = 0;

  private constructor(core: Space, options: NetworkOptions) {
    this.core = core;
    this.#options = options;
  }

  static async create(options: NetworkOptions): Promise<FleetNetwork> {
    const core = await Space.create(options.within);
    await core.ip('link add switch up type bridge', `address add ${CORE_ADDRESS}/16 dev switch`);
    return new FleetNetwork(core, options);
  }

  async addNode(name: string, address: string): Promise<NodeHost> {
    const { cni, underlayMtu: mtu } = this.#options;
    const space = await this.#newSpace();
    const port = `node${++this.#links}`;
    await this.core.ip(
      `link add ${port} mtu ${mtu} master switch up type veth peer name eth0 mtu ${mtu} netns ${space.pid}`,
      `link set ${port} type bridge_slave mcast_flood off`,
    );
    const bridge = cni === 'bridge' ? ['link add cni0 up type bridge', `address add ${GATEWAY}/32 dev cni0`] : [];
    await space.ip(`address add ${address}/16 dev eth0`, 'link set eth0 up', ...bridge);
    return { name, address, space };
  }

  async addPod(node: NodeHost, address: string, mtu = this.#options.podMtu): Promise<PodHost> {
    const space = await this.#newSpace();
    const veth = `pod${++this.#links}`;
    await node.space.ip(`link add ${veth} mtu ${mtu} up type veth peer name eth0 mtu ${mtu} netns ${space.pid}`);
    const bridged = this.#options.cni === 'bridge';
    await space.ip(
      `address add ${address}/${bridged ? 24 : 32} dev eth0`,
      'link set eth0 up',
      `route add default via ${GATEWAY} dev eth0 onlink`,
    );
    await node.space.ip(
      bridged ? `link set ${veth} master cni0` : `address add ${GATEWAY}/32 dev ${veth}`,
      `route replace ${address}/32 dev ${bridged ? 'cni0' : veth}`,
    );
    return { address, space, node, veth };
  }

  async removePod({ node, veth, space }: PodHost): Promise<void> {
    await node.space.ip(`link delete ${veth}`);
    await space.destroy();
  }

  async destroy(): Promise<void> {
    await Promise.all([this.core, ...this.#spaces].map((space) => space.destroy()));
  }

  async #newSpace(): Promise<Space> {
    const space = await Space.create(this.core);
    this.#spaces.push(space);
    return space;
  }
}
