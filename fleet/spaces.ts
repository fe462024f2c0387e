import { type ChildProcess, type SpawnOptions, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { type ExecuteOptions, execute } from './tools/execute.ts';

const isRoot = (): boolean => process.getuid?.() === 0;

/** The kernel kills a process that is started this way when its parent dies, so nothing outlives a crashed test or demo. */
export const DIE_WITH_PARENT = ['setpriv', '--pdeathsig', 'KILL', '--'] as const;

/** Why this machine cannot make network namespaces, if it cannot. */
export function spacesUnavailable(): string | undefined {
  if (process.platform !== 'linux') return 'network namespaces need Linux';
  const { status, stderr, error } = spawnSync('unshare', [isRoot() ? '-n' : '-Urn', ...DIE_WITH_PARENT, 'true'], {
    encoding: 'utf8',
  });
  if (error) return 'unshare, from util-linux, is not installed';
  return status === 0
    ? undefined
    : `cannot make a network namespace (${stderr.trim()}); allow unprivileged user namespaces, or run as root`;
}

/** Resolves when the process has ended. */
export async function endProcess(child: ChildProcess, signal: NodeJS.Signals = 'SIGKILL'): Promise<void> {
  if (child.exitCode !== null || child.signalCode !== null) return;
  const exited = once(child, 'exit');
  child.kill(signal);
  await exited;
}

/**
 * A network namespace. It has no name and no mount, only a process that holds it, so it vanishes with its processes. For a
 * user other than root, the first also makes a user namespace, in which all later ones live.
 */
export class Space {
  readonly pid: number;
  readonly #processes = new Set<ChildProcess>();

  private constructor(holder: ChildProcess) {
    this.pid = holder.pid as number;
    this.#processes.add(holder);
  }

  static async create(parent?: Space): Promise<Space> {
    const unshare = ['unshare', isRoot() || parent ? '-n' : '-Urn'];
    const hold = ['sh', '-c', 'ip link set lo up && echo && exec cat'];
    const [command = '', ...args] = [...(parent ? ['nsenter', ...parent.#entry()] : []), ...unshare, ...hold];
    const holder = spawn(command, args, { detached: true });
    const failure = text(holder.stderr);
    const outcome = await Promise.race([once(holder.stdout, 'data'), failure]);
    if (typeof outcome === 'string') throw new Error(`cannot make a network namespace: ${outcome.trim()}`);
    return new Space(holder);
  }

  /** Runs a program to its end, and returns its output. */
  run(command: string, args: string[] = [], options?: ExecuteOptions): Promise<string> {
    return execute('nsenter', [...this.#entry(), ...DIE_WITH_PARENT, command, ...args], options);
  }

  ip(...commands: string[]): Promise<string> {
    return this.run('ip', ['-batch', '-'], { input: `${commands.join('\n')}\n` });
  }

  /** The child's process id is the program's own. It is in a session of its own, so Ctrl-C reaches only this process. */
  spawn(command: string, args: string[], options: SpawnOptions = {}): ChildProcess {
    const child = spawn('nsenter', [...this.#entry(), ...DIE_WITH_PARENT, command, ...args], {
      detached: true,
      ...options,
    });
    this.#processes.add(child);
    child.on('exit', () => this.#processes.delete(child));
    return child;
  }

  async destroy(): Promise<void> {
    await Promise.all([...this.#processes].map((child) => endProcess(child)));
  }

  /** The arguments with which nsenter enters it. */
  #entry(): string[] {
    return ['--target', String(this.pid), '--net', ...(isRoot() ? [] : ['--user', '--preserve-credentials']), '--'];
  }
}
