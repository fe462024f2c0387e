/**
 * Two agents on one node, over a socket in their common folder. The new one connects and says `go 1` when it is ready. The old one says
 * `released` when it has stopped serving pods, and `done` when it has left its trees and closed its ports. Before `go 1` the new one may
 * say `kernel` and a layout's version: it takes over what is pinned of the kernel path.
 */
import { once } from 'node:events';
import { mkdirSync, rmSync } from 'node:fs';
import { connect, createServer, type Server, type Socket } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { messageOf } from '../../../runtime/errors.ts';
import type { Logger } from '../../../runtime/log.ts';
import { LAYOUT_VERSION } from '../../ports/kernel/layout.ts';
import { hasSuccessorNote, removeNote } from './successor-note.ts';

const GO = 'go 1';
const KERNEL = `kernel ${LAYOUT_VERSION}`;
const pathIn = (folder: string): string => join(folder, 'handover.sock');

/** Resolves when that line has come, or with false when the connection has ended without it. */
function awaitLine(socket: Socket, wanted: string, onOther?: (line: string) => void): Promise<boolean> {
  return new Promise((resolve) => {
    createInterface({ input: socket })
      .on('line', (line) => (line === wanted ? resolve(true) : onOther?.(line)))
      .on('error', () => undefined);
    socket.on('close', () => resolve(false));
  });
}

export interface Predecessor {
  readonly isGone: boolean;
  /** Both resolve too if it dies. */
  readonly released: Promise<unknown>;
  readonly done: Promise<unknown>;
  relieve(takesKernelPath?: boolean): void;
}

export async function findPredecessor(folder: string): Promise<Predecessor | undefined> {
  const socket = connect(pathIn(folder)).on('error', () => undefined);
  if (!(await once(socket, 'connect').catch(() => false))) return undefined;
  return {
    get isGone(): boolean {
      return socket.destroyed;
    },
    released: awaitLine(socket, 'released'),
    done: awaitLine(socket, 'done'),
    relieve: (takesKernelPath) => void socket.write(takesKernelPath ? `${KERNEL}\n${GO}\n` : `${GO}\n`),
  };
}

export interface Successor {
  readonly takesKernelPath: boolean;
  say(word: 'released' | 'done'): void;
  readonly ended: Promise<unknown>;
}

/** Waits for the agent that will take this one's place. */
export class HandoverServer {
  readonly taken: Promise<Successor>;
  readonly #waiting = new Set<Socket>();
  readonly #server: Server;
  readonly #folder: string;

  constructor(folder: string, log: Logger) {
    const { promise, resolve } = Promise.withResolvers<Successor>();
    this.taken = promise;
    this.#folder = folder;
    this.#server = createServer(async (socket) => {
      const ended = new Promise((end) => socket.on('error', () => undefined).on('close', end));
      this.#waiting.add(socket);
      let takesKernelPath = false;
      const noteLine = (line: string): unknown => (takesKernelPath ||= line === KERNEL);
      if (await awaitLine(socket, GO, noteLine))
        resolve({ takesKernelPath, say: (word) => void socket.write(`${word}\n`), ended });
      this.#waiting.delete(socket);
    });
    const fail = (error: unknown): void =>
      log.warn({ cause: messageOf(error) }, 'cannot wait for a successor, so the next upgrade will take longer');
    try {
      mkdirSync(folder, { recursive: true, mode: 0o700 });
      rmSync(pathIn(folder), { force: true });
      removeNote(folder);
      this.#server.on('error', fail).listen(pathIn(folder));
    } catch (error) {
      fail(error);
    }
  }

  get hasCandidate(): boolean {
    return this.#waiting.size > 0 || hasSuccessorNote(this.#folder);
  }

  close(): void {
    this.#server.close();
  }
}
