import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Registry } from 'prom-client';
import { z } from 'zod';
import { Bus } from '../bus/bus.ts';
import { type NodeConfig, nodeConfig } from '../bus/config.ts';
import type { EventBody } from '../bus/events.ts';
import { REPORT_INTERVAL_MS } from '../bus/report.ts';
import { subjects } from '../bus/subjects.ts';
import { type ListenAddress, serveProbes } from '../runtime/http.ts';
import type { Logger } from '../runtime/log.ts';
import { registerMetrics } from '../runtime/metrics.ts';
import { StateFile } from '../runtime/state-file.ts';
import { TICK_MS } from './core/constants.ts';
import { type DataPath, DataPlane } from './data-plane.ts';
import { serveInspections } from './inspector.ts';
import { AGENT_METRICS } from './metrics.ts';
import { Reporter } from './reporter.ts';

export interface AgentOptions {
  node: string;
  nats: string;
  stateDir: string;
  dataPath: DataPath;
  listen: ListenAddress | undefined;
  clientListen: ListenAddress | false;
}

export const savedState = z.object({ version: z.literal(1), bootId: z.string(), config: nodeConfig });

const REPORT_DELAY_MS = 50;
const FAREWELL_TIMEOUT_MS = 1_000;
const LOCATE_TIMEOUT_MS = 2_000;
const EVENT_LEVELS: Partial<Record<EventBody['type'], 'warn' | 'info'>> = {
  linkDown: 'warn',
  pathChanged: 'info',
  peerChanged: 'info',
};

/** Connects the data plane to the operator. The data plane goes on with its last config when that connection is down. */
class Agent {
  readonly plane: DataPlane;
  readonly bus: Bus;
  readonly #node: string;
  readonly #log: Logger;
  readonly #reporter: Reporter;
  readonly #saved: StateFile<z.infer<typeof savedState>>;
  readonly #bootId = readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
  #config: NodeConfig | undefined;
  #reportTimer: NodeJS.Timeout | undefined;
  #heartbeat: NodeJS.Timeout | undefined;
  #stopping = false;

  constructor({ node, nats, stateDir, dataPath }: AgentOptions, log: Logger) {
    this.#node = node;
    this.#log = log;
    this.bus = new Bus(nats, `grovecast agent ${node}`, log);
    this.#saved = new StateFile(join(stateDir, 'config.json'), savedState, log);
    this.plane = new DataPlane(node, dataPath, log, {
      announce: (event) => this.#announce(event),
      locate: async (name) =>
        (await this.bus.request(subjects.locate(node), { version: 1, name }, LOCATE_TIMEOUT_MS))?.router,
      onChange: () => {
        this.#reportTimer ??= setTimeout(() => this.#report(), REPORT_DELAY_MS);
      },
    });
    this.#reporter = new Reporter(node, this.plane);
  }

  start(): void {
    const saved = this.#saved.read();
    this.#log.info({ dataPath: this.plane.dataPath, resumed: saved?.config.node === this.#node }, 'started');
    // After a reboot addresses are dealt out anew, while the API server still shows the old ones.
    const rebooted = saved?.bootId !== this.#bootId;
    for (const pod of (rebooted && saved?.config.assignment?.pods) || []) this.plane.edge.roster.veths.vacate(pod);
    if (saved) this.#adopt(saved.config);
    this.bus.subscribe(subjects.config(this.#node), (config) => {
      if (this.#adopt(config)) void this.#saved.write({ version: 1, bootId: this.#bootId, config });
    });
    this.bus.subscribe(subjects.rollCall, () => this.#report());
    this.bus.subscribe(subjects.check(this.#node), () => this.#report());
    serveInspections(this.bus, this.#node, this.plane);
    void this.bus.stayConnected(() => this.#report());
    this.#heartbeat = setInterval(() => this.#report(), REPORT_INTERVAL_MS);
  }

  unready(): string | undefined {
    if (this.#stopping) return 'the agent is stopping';
    if (!this.#config) return 'no config has come from the operator';
    return this.#config.assignment ? this.plane.failure : 'the operator does not count this node as part of the fleet';
  }

  async stop(): Promise<void> {
    this.#stopping = true;
    this.plane.clients.close();
    this.plane.leaveTrees();
    const farewell = this.bus.request(
      subjects.farewell(this.#node),
      { version: 1, node: this.#node },
      FAREWELL_TIMEOUT_MS,
    );
    while (this.plane.overlay) await sleep(TICK_MS);
    const replaced = (await farewell)?.replaced ?? false;
    this.plane.close();
    // While a successor starts, the guard keeps namespaces apart. Otherwise nothing is left behind.
    if (!replaced) this.plane.edge.roster.uninstall();
    this.#report();
    clearInterval(this.#heartbeat);
    await Promise.all([this.bus.close(), this.#saved.settled()]);
    this.#log.info({ replaced }, 'stopped');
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
    return true;
  }

  #announce(event: EventBody): void {
    this.#log[EVENT_LEVELS[event.type] ?? 'debug'](event, 'state event');
    const stamped = { version: 1 as const, time: new Date().toISOString(), node: this.#node, ...event };
    // The client writes from a microtask, which a raw socket's callback does not run.
    setImmediate(() => this.bus.publish(subjects.event(this.#node, event.type), stamped));
  }

  #report(): void {
    clearTimeout(this.#reportTimer);
    this.#reportTimer = undefined;
    const report = this.#reporter.report(this.#config);
    this.bus.publish(
      subjects.report(this.#node),
      this.#stopping ? { ...report, failure: 'the agent is stopping' } : report,
    );
  }
}

export async function runAgent(options: AgentOptions, log: Logger, shutdown: Promise<unknown>): Promise<void> {
  const agent = new Agent(options, log);
  const registry = new Registry();
  registerMetrics(registry, AGENT_METRICS, agent);
  const server = options.listen && (await serveProbes(options.listen, { registry, unready: () => agent.unready() }));
  agent.start();
  if (options.clientListen) agent.plane.clients.listen(options.clientListen, log);
  await shutdown;
  await agent.stop();
  server?.close();
}
