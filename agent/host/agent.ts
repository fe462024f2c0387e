import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { Bus } from '../../bus/bus.ts';
import { type NodeConfig, nodeConfig } from '../../bus/config.ts';
import type { EventBody, StateEvent } from '../../bus/events.ts';
import { REPORT_INTERVAL_MS } from '../../bus/report.ts';
import { inboxOf, subjects } from '../../bus/subjects.ts';
import type { ListenAddress } from '../../runtime/http.ts';
import type { Logger } from '../../runtime/log.ts';
import { StateFile } from '../../runtime/state-file.ts';
import type { OpenLane } from '../ports/veth/capture.ts';
import { TICK_MS } from '../util/constants.ts';
import { type DataPath, DataPlane, type DataPlaneListener } from './data-plane.ts';
import { Continuity, type Heir } from './handover/continuity.ts';
import { serveInspections } from './inspector.ts';
import { Reporter } from './reporter.ts';

export interface AgentOptions {
  node: string;
  nats: string;
  stateDir: string;
  /** A folder that all agents of the node share, through which each takes over from the last. */
  runDir: string | undefined;
  dataPath: DataPath;
  listen: ListenAddress | undefined;
  clientListen: ListenAddress | false;
}

const binding = z.object({
  pod: z.string(),
  instance: z.string().optional(),
  veth: z.object({ index: z.int(), name: z.string() }).optional(),
});

export const savedState = z.object({
  version: z.literal(1),
  bootId: z.string(),
  config: nodeConfig,
  bindings: z.array(binding).optional(),
});

const REPORT_DELAY_MS = 50;
const FAREWELL_TIMEOUT_MS = 1_000;
const LOCATE_TIMEOUT_MS = 2_000;
const MAX_UNANNOUNCED = 1_000;
const EVENT_LEVELS: Partial<Record<EventBody['type'], 'warn' | 'info'>> = {
  linkDown: 'warn',
  gap: 'warn',
  pathChanged: 'info',
  peerChanged: 'info',
};

export const configPathIn = (stateDir: string): string => join(stateDir, 'config.json');

export const busOf = ({ nats, node }: AgentOptions, log: Logger): Bus =>
  new Bus(nats, `grovecast agent ${node}`, log, { inbox: inboxOf(node) });

/** Connects the data plane to the operator. The data plane goes on with its last config when that connection is down. */
export class Agent {
  readonly plane: DataPlane;
  readonly bus: Bus;
  readonly #node: string;
  readonly #log: Logger;
  readonly #reporter: Reporter;
  readonly #continuity: Continuity;
  readonly #clientListen: AgentOptions['clientListen'];
  readonly #configured = Promise.withResolvers<void>();
  readonly #saved: StateFile<z.infer<typeof savedState>>;
  readonly #bootId = readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
  #config: NodeConfig | undefined;
  /** The latest that has been applied in full. */
  #applied: NodeConfig | undefined;
  #savedBindings = '';
  #reportTimer: NodeJS.Timeout | undefined;
  #heartbeat: NodeJS.Timeout | undefined;
  /** Events that came before the first connection, such as the news of what a crash has cost. */
  #unannounced: StateEvent[] | undefined = [];
  #stopping = false;

  constructor(options: AgentOptions, log: Logger, lanes: OpenLane[] = []) {
    const { node, stateDir, runDir = stateDir, dataPath } = options;
    this.#clientListen = options.clientListen;
    this.#node = node;
    this.#log = log;
    this.bus = busOf(options, log);
    this.#saved = new StateFile(configPathIn(stateDir), savedState, log);
    const listener: DataPlaneListener = {
      announce: (event) => this.#announce(event),
      locate: async (name) =>
        (await this.bus.request(subjects.locate(node), { version: 1, name }, LOCATE_TIMEOUT_MS))?.router,
      onChange: () => {
        this.#reportTimer ??= setTimeout(() => this.#report(), REPORT_DELAY_MS);
      },
      onBound: () => this.#handleBindings(),
      onNewSender: () => this.#continuity.checkpointSoon(),
    };
    this.plane = new DataPlane(node, dataPath, log, listener, lanes);
    this.#reporter = new Reporter(node, this.plane);
    this.#continuity = new Continuity(this.plane, runDir, this.#bootId, log);
  }

  /** `given` is a config that has just come from the operator. Pods' packets wait until `takeNode`. */
  start(given?: NodeConfig): void {
    const saved = given ? undefined : this.#saved.read();
    this.#log.info({ dataPath: this.plane.dataPath, resumed: saved?.config.node === this.#node }, 'started');
    // After a reboot addresses are dealt out anew, while the API server still shows the old ones.
    const rebooted = saved?.bootId !== this.#bootId;
    for (const pod of (rebooted && saved?.config.assignment?.pods) || []) this.plane.edge.roster.veths.vacate(pod);
    if (!rebooted) this.plane.edge.roster.veths.restore(saved?.bindings ?? []);
    if (saved) this.#adopt(saved.config);
    const take = (config: NodeConfig): void => {
      if (this.#adopt(config)) this.#save();
    };
    if (given) take(given);
    if (this.#clientListen) this.plane.clients.listen(this.#clientListen, this.#log);
    this.bus.subscribe(subjects.config(this.#node), take);
    this.bus.subscribe(subjects.rollCall, () => this.#report());
    this.bus.subscribe(subjects.check(this.#node), () => this.#report());
    serveInspections(this.bus, this.#node, this.plane);
    void this.bus.stayConnected(() => {
      for (const event of this.#unannounced ?? []) this.bus.publish(subjects.event(this.#node, event.type), event);
      this.#unannounced = undefined;
      this.#report();
    });
    this.#heartbeat = setInterval(() => this.#report(), REPORT_INTERVAL_MS);
  }

  /** No other agent has the node any more. */
  takeNode(): void {
    void this.#configured.promise.then(() => this.#continuity.resume());
  }

  unready(): string | undefined {
    if (this.#stopping) return 'the agent is stopping';
    if (!this.#config) return 'no config has come from the operator';
    return this.#config.assignment ? this.plane.failure : 'the operator does not count this node as part of the fleet';
  }

  async stop(): Promise<void> {
    this.#stopping = true;
    const farewell = this.bus.request(
      subjects.farewell(this.#node),
      { version: 1, node: this.#node },
      FAREWELL_TIMEOUT_MS,
    );
    await this.#leave(await this.#continuity.release());
    const replaced = (await farewell)?.replaced ?? false;
    // While a successor starts, the guard keeps namespaces apart. Otherwise nothing is left behind.
    if (!replaced) this.plane.edge.roster.uninstall();
    this.#report();
    clearInterval(this.#heartbeat);
    await Promise.all([this.bus.close(), this.#saved.settled()]);
    this.#log.info({ replaced }, 'stopped');
  }

  /** The successor reports for the node from when it is told that the pods are released. */
  async handOver(heir: Heir): Promise<void> {
    this.#stopping = true;
    clearInterval(this.#heartbeat);
    await this.bus.close();
    await this.#leave(await this.#continuity.release(heir));
    await this.#saved.settled();
    this.#log.info('handed over');
  }

  async #leave(lingerMs: number): Promise<void> {
    await sleep(lingerMs);
    this.plane.leaveTrees();
    while (this.plane.overlay) await sleep(TICK_MS / 5);
    this.plane.close();
    await this.#continuity.finish();
  }

  /** Returns whether the config was new. */
  #adopt(config: NodeConfig): boolean {
    if (this.#stopping || config.node !== this.#node || config.revision === this.#config?.revision) return false;
    this.#config = config;
    const { revision, assignment } = config;
    if (assignment)
      this.#log.info({ revision, groups: assignment.groups.length, pods: assignment.pods.length }, 'configured');
    else this.#log.warn('idle: the operator knows no node of this name that has an InternalIP and should run an agent');
    this.plane.configure(assignment);
    this.#configured.resolve();
    return true;
  }

  #handleBindings(): void {
    const bindings = JSON.stringify(this.plane.edge.roster.veths.bindings);
    if (bindings === this.#savedBindings) return;
    this.#savedBindings = bindings;
    this.#save();
    this.#continuity.checkpointSoon();
  }

  #save(): void {
    const [config, { bindings }] = [this.#config, this.plane.edge.roster.veths];
    if (config?.node === this.#node) void this.#saved.write({ version: 1, bootId: this.#bootId, config, bindings });
  }

  #announce(event: EventBody): void {
    this.#log[EVENT_LEVELS[event.type] ?? 'debug'](event, 'state event');
    const stamped = { version: 1 as const, time: new Date().toISOString(), node: this.#node, ...event };
    if (this.#unannounced && event.type === 'gap' && this.#unannounced.length < MAX_UNANNOUNCED)
      this.#unannounced.push(stamped);
    // The client writes from a microtask, which a raw socket's callback does not run.
    setImmediate(() => this.bus.publish(subjects.event(this.#node, event.type), stamped));
  }

  #report(): void {
    clearTimeout(this.#reportTimer);
    this.#reportTimer = undefined;
    if (!this.plane.configFailure) this.#applied = this.#config;
    const report = this.#reporter.report(this.#applied);
    this.bus.publish(
      subjects.report(this.#node),
      this.#stopping ? { ...report, failure: 'the agent is stopping' } : report,
    );
  }
}
