import { existsSync } from 'node:fs';
import type { Server } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { Registry } from 'prom-client';
import type { NodeConfig } from '../../bus/config.ts';
import { subjects } from '../../bus/subjects.ts';
import { messageOf } from '../../runtime/errors.ts';
import { listenOn, probeServer } from '../../runtime/http.ts';
import type { Logger } from '../../runtime/log.ts';
import { registerMetrics } from '../../runtime/metrics.ts';
import { isBpfFileSystem, KernelPrograms, removePinned } from '../ports/kernel/programs.ts';
import { Agent, type AgentOptions, busOf } from './agent.ts';
import { configPathIn } from './config-store.ts';
import { findPredecessor, HandoverServer, type Predecessor } from './handover/handover.ts';
import { expectSockets, passSockets } from './handover/sockets.ts';
import { Health } from './health.ts';
import { AGENT_METRICS } from './metrics.ts';

const SLOT_MS = { answer: 2_000, pause: 250 };
const RELISTEN_MS = 50;
const HEALTH_MS = 1_000;

/**
 * Waits until the operator lets this agent replace a running one. If that one crashes meanwhile, it will restart from its saved config, so
 * the wait goes on unless this agent has a saved config of its own.
 */
async function awaitUpgradeSlot(
  options: AgentOptions,
  log: Logger,
): Promise<{ predecessor?: Predecessor | undefined; config?: NodeConfig | undefined }> {
  const { node, runDir, stateDir } = options;
  let predecessor = runDir === undefined ? undefined : await findPredecessor(runDir);
  if (runDir === undefined || !predecessor) return {};
  const bus = busOf(options, log);
  log.info('another agent runs here; waiting for the operator to let this one take over');
  void bus.stayConnected(() => undefined);
  for (;;) {
    const { config } = (await bus.request(subjects.turn(node), { version: 1, node }, SLOT_MS.answer)) ?? {};
    if (predecessor?.isGone !== false) predecessor = await findPredecessor(runDir);
    if (config || (!predecessor && existsSync(configPathIn(stateDir)))) {
      void bus.close();
      return { predecessor, config };
    }
    await sleep(SLOT_MS.pause);
  }
}

/** With a folder for handovers, a port that is taken means an agent that cannot hand over, and will be stopped. */
async function takePort(server: Server, { listen, runDir }: AgentOptions, log: Logger): Promise<void> {
  for (let isFirst = true; listen && !server.listening; isFirst = false) {
    await listenOn(server, listen).catch((error: unknown) => {
      if (runDir === undefined) throw error;
      if (isFirst) log.warn({ cause: messageOf(error) }, 'waiting for the port, which an earlier agent may have');
      return sleep(RELISTEN_MS);
    });
  }
}

function usableBpfDir({ bpfDir }: AgentOptions, log: Logger): string | undefined {
  if (bpfDir === undefined || isBpfFileSystem(bpfDir)) return bpfDir;
  log.warn({ bpfDir }, '--bpf-dir is not in a BPF file system, so the kernel path will end with this agent');
  return undefined;
}

function loadKernelPath(
  { kernelPath }: AgentOptions,
  bpfDir: string | undefined,
  log: Logger,
): KernelPrograms | string | undefined {
  const kernel = kernelPath ? KernelPrograms.load(bpfDir) : undefined;
  if (typeof kernel === 'string') log.warn({ cause: kernel }, 'the agent forwards all packets itself');
  return kernel;
}

/** An agent's life: it may take the node over from another, and ends by a signal or by handing the node on. */
export async function runAgent(options: AgentOptions, log: Logger, shutdown: Promise<unknown>): Promise<void> {
  const { runDir } = options;
  const bpfDir = usableBpfDir(options, log);
  let isPinned = false;
  const registry = new Registry();
  let agent: Agent | undefined;
  let handover: HandoverServer | undefined;
  const health = new Health();
  const failure = (): string | undefined => {
    if (!agent) return 'the agent is starting';
    const cause = agent.unready() ?? (agent.plane.overlay ? undefined : 'the agent has not opened its UDP port');
    health.note(cause, performance.now());
    return cause;
  };
  setInterval(failure, HEALTH_MS).unref();
  const server = probeServer({
    registry,
    unready: () => (handover?.hasCandidate ? 'a successor is waiting to take over' : failure()),
    unhealthy: () => (health.isBroken(performance.now()) ? failure() : undefined),
  });

  const begin = async (): Promise<Agent> => {
    const { predecessor, config } = await awaitUpgradeSlot(options, log);
    const takeSockets = predecessor && runDir !== undefined ? expectSockets(runDir, log) : undefined;
    const kernel = loadKernelPath(options, bpfDir, log);
    isPinned = typeof kernel === 'object' && kernel.isPinned;
    predecessor?.relieve(isPinned);
    await (predecessor?.released ?? takePort(server, options, log));
    // Programs that a crash has left would forward the packets that this agent does.
    if (bpfDir !== undefined && !isPinned) removePinned(bpfDir);
    agent = new Agent(options, log, takeSockets?.(), kernel);
    registerMetrics(registry, AGENT_METRICS, agent);
    agent.start(config);
    await predecessor?.done;
    agent.takeNode();
    await takePort(server, options, log);
    if (runDir !== undefined) handover = new HandoverServer(runDir, log);
    return agent;
  };
  const stopped = shutdown.then(() => undefined);
  const successor =
    (await Promise.race([begin(), stopped])) && (await Promise.race([handover?.taken ?? stopped, stopped]));
  handover?.close();
  if (successor && !(isPinned && successor.takesKernelPath)) agent?.plane.ports.kernel?.uninstall();
  await (successor && runDir !== undefined
    ? agent?.handOver({
        takeSockets: (sockets) => passSockets(runDir, sockets, log),
        onReleased: () => successor.say('released'),
      })
    : agent?.stop());
  server.close();
  server.closeAllConnections();
  successor?.say('done');
  // A container that ended would be started again. It should be only if the successor has failed.
  await Promise.race([successor?.ended, stopped]);
}
