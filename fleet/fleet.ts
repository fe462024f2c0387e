/** This folder runs a real fleet on one machine, for the demo and the tests. Nodes and pods are network namespaces. */

import type { ChildProcess } from 'node:child_process';
import { closeSync, mkdirSync, mkdtempSync, openSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type FleetView, fleetView } from '../bus/view.ts';
import { PACKAGE_ROOT } from '../runtime/package.ts';
import { CORE_ADDRESS, FleetNetwork, type NetworkOptions, type NodeHost } from './network.ts';
import { endProcess, type Space } from './spaces.ts';

export const GROVECAST = join(PACKAGE_ROOT, 'bin', 'grovecast');
export const NATS_URL = `nats://${CORE_ADDRESS}:4222`;
export const OPERATOR_URL = `http://${CORE_ADDRESS}:9470`;

/** The shipped operator and agents and a real NATS server, on a `FleetNetwork`. Processes go by `nats`, `operator` or a node's name. */
export class Fleet {
  readonly network: FleetNetwork;
  readonly folder = mkdtempSync(join(tmpdir(), 'grovecast-'));
  /** The folder that the operator follows. */
  readonly manifests = join(this.folder, 'manifests');
  /** By process, the command of another build, which it runs from its next start. */
  readonly commands = new Map<string, string>();
  readonly #natsServer: string;
  readonly #processes = new Map<string, ChildProcess>();

  private constructor(network: FleetNetwork, natsServer: string) {
    this.network = network;
    this.#natsServer = natsServer;
    mkdirSync(this.manifests);
  }

  static async create(natsServer: string, options: NetworkOptions): Promise<Fleet> {
    return new Fleet(await FleetNetwork.create(options), natsServer);
  }

  startNats(...flags: string[]): void {
    this.#start('nats', this.network.core, this.#natsServer, ['--addr', CORE_ADDRESS, ...flags]);
  }

  startOperator(...flags: string[]): void {
    const own = ['--manifests', this.manifests, '--listen', new URL(OPERATOR_URL).host];
    this.#startDaemon('operator', this.network.core, ['operator', ...own], flags);
  }

  startAgent({ name, space }: NodeHost, ...flags: string[]): void {
    this.#startDaemon(name, space, ['agent', '--node', name], flags);
  }

  stateDir(name: string): string {
    return join(this.folder, 'state', name);
  }

  process(name: string): ChildProcess {
    const child = this.#processes.get(name);
    if (!child) throw new Error(`${name} was never started`);
    return child;
  }

  stop(name: string, signal: NodeJS.Signals): Promise<void> {
    return endProcess(this.process(name), signal);
  }

  log(name: string): string {
    return readFileSync(this.#logPath(name), 'utf8');
  }

  /** The end of every log, to show after a failure. */
  diagnostics(): string {
    const tail = (name: string): string => this.log(name).trimEnd().split('\n').slice(-12).join('\n');
    return [...this.#processes.keys()].map((name) => `--- ${name}\n${tail(name)}`).join('\n');
  }

  /** Runs one of the commands that ask the operator. */
  ask(...args: string[]): Promise<string> {
    return this.network.core.run(GROVECAST, [...args, '--nats', NATS_URL]);
  }

  async status(): Promise<FleetView> {
    return fleetView.parse(JSON.parse(await this.ask('status', '-o', 'json')));
  }

  async destroy(): Promise<void> {
    await this.network.destroy();
    rmSync(this.folder, { recursive: true, force: true });
  }

  #logPath(name: string): string {
    return join(this.folder, `${name}.log`);
  }

  #startDaemon(name: string, space: Space, args: string[], overrides: string[]): void {
    const common = ['--nats', NATS_URL, '--state-dir', this.stateDir(name)];
    this.#start(name, space, this.commands.get(name) ?? GROVECAST, [...args, ...common, ...overrides]);
  }

  #start(name: string, space: Space, command: string, args: string[]): void {
    const log = openSync(this.#logPath(name), 'a');
    this.#processes.set(name, space.spawn(command, args, { stdio: ['ignore', log, log] }));
    closeSync(log);
  }
}
