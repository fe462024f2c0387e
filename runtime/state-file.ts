import { readFileSync } from 'node:fs';
import { mkdir, rename, rm, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { z } from 'zod';
import { codeOf, messageOf } from './errors.ts';
import type { Logger } from './log.ts';

type FileData = string | (string | Buffer)[];

/** One JSON document that only its owner can read, and that a crash never leaves half-written. */
export class StateFile<T> {
  readonly #path: string;
  readonly #schema: z.ZodType<T>;
  readonly #log: Logger;
  readonly #isDurable: boolean;
  #failure: string | undefined;
  #changes: Promise<void> = Promise.resolve();
  #unwritten: (() => FileData) | undefined;

  /** A file that is not `durable` need outlast only its program, and not the machine. */
  constructor(path: string, schema: z.ZodType<T>, log: Logger, { isDurable = true } = {}) {
    this.#isDurable = isDurable;
    this.#path = path;
    this.#schema = schema;
    this.#log = log.child({ path });
  }

  /** A file that makes no sense is reported and set aside. */
  read(): T | undefined {
    let text: string;
    try {
      text = readFileSync(this.#path, 'utf8');
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') this.#log.error({ cause: messageOf(error) }, 'cannot read the state file');
      return undefined;
    }
    try {
      return this.#schema.parse(JSON.parse(text));
    } catch {
      // The parser's message would quote the file, which holds keys.
      this.#log.error('the state file is damaged or from a later release; setting it aside as *.unreadable');
      void this.#enqueue(() => rename(this.#path, `${this.#path}.unreadable`));
      return undefined;
    }
  }

  /**
   * Resolves when this state or a later one is on the disk, which can take long enough to stall a packet loop that waited.
   * A failure is reported, and the program goes on from memory. `encode` must give the JSON of the state.
   */
  write(state: T, encode: (state: T) => FileData = JSON.stringify): Promise<void> {
    this.#unwritten = () => encode(state);
    return this.#enqueue(async () => {
      if (this.#unwritten === undefined) return;
      const contents = this.#unwritten();
      this.#unwritten = undefined;
      await mkdir(dirname(this.#path), { recursive: true, mode: 0o700 });
      // One that a crash has left behind would keep its mode.
      await rm(`${this.#path}.new`, { force: true });
      await writeFile(`${this.#path}.new`, contents, { mode: 0o600, flush: this.#isDurable });
      await rename(`${this.#path}.new`, this.#path);
      this.#failure = undefined;
    });
  }

  /** Like `write`, but rejects on failure. For state that must not be acted on unless a restart would find it. */
  async store(state: T): Promise<void> {
    await this.write(state);
    if (this.#failure !== undefined) throw new Error(this.problem);
  }

  /** Why the last write failed, if it did. */
  get problem(): string | undefined {
    return this.#failure === undefined ? undefined : `cannot write ${this.#path}: ${this.#failure}`;
  }

  /** Resolves when nothing is left to write. */
  settled(): Promise<void> {
    return this.#changes;
  }

  #enqueue(change: () => Promise<void>): Promise<void> {
    this.#changes = this.#changes.then(change).catch((error: unknown) => {
      if (this.#failure === undefined) this.#log.error({ cause: messageOf(error) }, 'cannot write the state folder');
      this.#failure = messageOf(error);
    });
    return this.#changes;
  }
}
