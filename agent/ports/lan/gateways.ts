import { isDeepStrictEqual } from 'node:util';
import { type Assignment, hasTwoListeners } from '../../../bus/config.ts';
import type { Interface } from '../../linux/interfaces.ts';
import type { Address } from '../../wire/ip/address.ts';
import type { GroupEntry } from '../groups/group-table.ts';
import type { PortHost } from '../io/host.ts';
import { LanGateway, type LanTargets } from './gateway.ts';
import { CopyMerger } from './merger.ts';
import { ReplyRouter } from './reply-router.ts';

/** The external networks that this node serves, of which several may lie behind one interface, and on every node the mergers of their copies. */
export class LanGateways {
  all: LanGateway[] = [];
  readonly #host: PortHost;
  readonly #targets: LanTargets;
  #links: Interface[] = [];

  constructor(host: PortHost, targets: Omit<LanTargets, 'replies'>) {
    this.#host = host;
    this.#targets = { ...targets, replies: new ReplyRouter(host) };
  }

  configure({ externals = [], controlSecret = '', spare }: Partial<Assignment>, groups: GroupEntry[]): void {
    const old = this.all;
    this.all = externals.map(
      (config) =>
        old.find((gateway) => isDeepStrictEqual(gateway.config, config)) ??
        new LanGateway(this.#host, this.#targets, config),
    );
    const secrets = [controlSecret, ...(spare ? [spare.controlSecret] : [])].map((text) => Buffer.from(text, 'base64'));
    for (const { election } of this.all) election.setSecrets(secrets);
    for (const gateway of old) if (!this.all.includes(gateway)) gateway.close();
    for (const gateway of this.all) gateway.setGroups(groups);
    for (const group of groups)
      group.lanMerger = hasTwoListeners(group.config) ? (group.lanMerger ?? new CopyMerger(this.#host)) : undefined;
    this.setLinks(this.#links);
  }

  setLinks(links: Interface[]): void {
    this.#links = links;
    for (const gateway of this.all) gateway.setLink(links.find(({ name }) => name === gateway.config.interface));
  }

  has(interfaceIndex: number): boolean {
    return this.all.some(({ link }) => link?.index === interfaceIndex);
  }

  /** With how many sockets the agent itself has joined an address on an interface. */
  socketsJoined(interfaceIndex: number, address: Address): number {
    const own = this.all.filter(({ link }) => link?.index === interfaceIndex);
    return own.reduce((sum, gateway) => sum + gateway.socketsJoined(address), 0);
  }

  handleTick(): void {
    for (const gateway of this.all) gateway.handleTick();
    this.#targets.replies.expire();
  }

  close(): void {
    this.configure({}, []);
  }
}
