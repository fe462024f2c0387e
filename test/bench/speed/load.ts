import type { Space } from '../../../fleet/spaces.ts';

const PROGRAM = new URL('load-main.ts', import.meta.url).pathname;

/** A process of `load-main.ts`. It takes one order at a time. */
export class Load {
  readonly #child;
  #answer;

  private constructor(space: Space) {
    this.#child = space.spawn(process.execPath, [PROGRAM], { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
    this.#child.on('message', ({ result }) => this.#answer.resolve(result));
    this.#child.on('exit', () => this.#answer?.reject(new Error('a load has ended')));
  }

  static async start(space: Space, role: 'Sender' | 'Receiver', options): Promise<Load> {
    const load = new Load(space);
    await load.order(`open${role}`, options);
    return load;
  }

  get pid(): number {
    return this.#child.pid;
  }

  order(order: string, argument = undefined) {
    this.#answer = Promise.withResolvers();
    this.#child.send({ order, argument });
    return this.#answer.promise;
  }
}
