import type { ChildProcess } from 'node:child_process';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../runtime/package.ts';
import type { Arrival, orders, ReceiveStats, Sending } from './probe-main.ts';
import type { Space } from './spaces.ts';

type Orders = typeof orders;

export interface Receiver {
  tally(): Promise<ReceiveStats>;
  arrivals(): Promise<Arrival[]>;
  leave(): Promise<void>;
}

/** Both methods resolve to the number of datagrams sent. */
export interface ProbeSender {
  finished(): Promise<number>;
  stop(): Promise<number>;
}

/** Sends and receives numbered datagrams inside a network namespace. */
export class Probe {
  readonly #child: ChildProcess;
  readonly #waiting = new Map<number, PromiseWithResolvers<unknown>>();
  #serial = 0;

  constructor(space: Space) {
    const program = join(PACKAGE_ROOT, 'dist', 'fleet', 'probe-main.js');
    this.#child = space.spawn(process.execPath, [program], { stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
    this.#child.on('message', ({ serial, result, error }: { serial: number; result?: unknown; error?: string }) => {
      if (error === undefined) this.#waiting.get(serial)?.resolve(result);
      else this.#waiting.get(serial)?.reject(new Error(error));
      this.#waiting.delete(serial);
    });
    this.#child.on('exit', () => {
      for (const { reject } of this.#waiting.values()) reject(new Error('the probe has ended'));
    });
  }

  async join(
    group: string | string[],
    port: number,
    source?: string,
    bufferBytes?: number,
    via?: string,
  ): Promise<Receiver> {
    const id = await this.#order('join', { group, port, source, bufferBytes, via });
    return {
      tally: () => this.#order('tally', id),
      arrivals: () => this.#order('arrivals', id),
      leave: () => this.#order('leave', id),
    };
  }

  async start(order: Sending): Promise<ProbeSender> {
    const id = await this.#order('start', order);
    return {
      finished: () => this.#order('finish', { id, stop: false }),
      stop: () => this.#order('finish', { id, stop: true }),
    };
  }

  fetch(url: string): Promise<{ status: number; body: string }> {
    return this.#order('fetch', url);
  }

  #order<Name extends keyof Orders>(name: Name, argument: Parameters<Orders[Name]>[0]): ReturnType<Orders[Name]> {
    const answer = Promise.withResolvers<unknown>();
    this.#waiting.set(++this.#serial, answer);
    this.#child.send({ serial: this.#serial, name, argument }, (error) => error && answer.reject(error));
    return answer.promise as ReturnType<Orders[Name]>;
  }
}
