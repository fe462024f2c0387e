import { isDeepStrictEqual } from 'node:util';
import type { Interface } from '../../linux/interfaces.ts';
import type { EdgeAssignment, EdgeGroup } from '../groups/rights.ts';
import type { Injector } from '../io/injector.ts';
import type { EdgeHost } from '../pod-edge.ts';
import { Gateway } from './gateway.ts';

/** The external networks that this node serves. Several may lie behind one interface. */
export class Gateways {
  all: Gateway[] = [];
  readonly #host: EdgeHost;
  readonly #injector: Injector;
  #links: Interface[] = [];

  constructor(host: EdgeHost, injector: Injector) {
    this.#host = host;
    this.#injector = injector;
  }

  configure({ externals = [], controlSecret = '', spare }: EdgeAssignment, groups: EdgeGroup[]): void {
    const old = this.all;
    this.all = externals.map(
      (config) =>
        old.find((gateway) => isDeepStrictEqual(gateway.config, config)) ??
        new Gateway(this.#host, this.#injector, config),
    );
    const secrets = [controlSecret, ...(spare ? [spare.controlSecret] : [])].map((text) => Buffer.from(text, 'base64'));
    for (const { election } of this.all) election.setSecrets(secrets);
    for (const gateway of old) if (!this.all.includes(gateway)) gateway.close();
    for (const gateway of this.all) gateway.setGroups(groups);
    this.setLinks(this.#links);
  }

  setLinks(links: Interface[]): void {
    this.#links = links;
    for (const gateway of this.all) gateway.setLink(links.find(({ name }) => name === gateway.config.interface));
  }

  has(interfaceIndex: number): boolean {
    return this.all.some(({ link }) => link?.index === interfaceIndex);
  }

  /** The one through which the group's packets leave, if it is active. */
  outletOf({ config: { attachment } }: EdgeGroup): Gateway | undefined {
    return attachment?.sendsOut
      ? this.all.find(({ config, isActive }) => isActive && config.name === attachment.network)
      : undefined;
  }

  /** Returns whether any has taken over or stepped down. */
  handleTick(): boolean {
    const before = this.all.map(({ isActive }) => isActive);
    for (const gateway of this.all) gateway.handleTick();
    return this.all.some(({ isActive }, index) => isActive !== before[index]);
  }

  close(): void {
    this.configure({ groups: [], pods: [] }, []);
  }
}
