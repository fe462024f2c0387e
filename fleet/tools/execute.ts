import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';

export interface ExecuteOptions {
  cwd?: string;
  /** Added to this process's environment. */
  env?: NodeJS.ProcessEnv;
  input?: string;
  timeoutMs?: number;
}

/** Runs a program to its end and returns its standard output. A failure's message holds all that it printed. */
export async function execute(command: string, args: readonly string[], options: ExecuteOptions = {}): Promise<string> {
  const { cwd, env, input, timeoutMs } = options;
  const child = spawn(command, args, {
    cwd,
    env: { ...process.env, ...env },
    timeout: timeoutMs,
    killSignal: 'SIGKILL',
  });
  const ended = once(child, 'close').catch((cause: Error) => {
    throw new Error(`cannot run ${command}: ${cause.message}`, { cause });
  });
  // A program may end without reading its input. Its exit status says whether that is a failure.
  child.stdin.on('error', () => {}).end(input);
  const [[code, signal], stdout, stderr] = await Promise.all([ended, text(child.stdout), text(child.stderr)]);
  if (code === 0) return stdout;
  const ending = signal ? `was ended by ${signal}` : `exited with ${code}`;
  throw new Error(`${[command, ...args].join(' ')} ${ending}\n${stderr}${stdout}`.trimEnd());
}
