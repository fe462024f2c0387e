import { hash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { type NodeConfig, nodeConfig } from '../../bus/config.ts';
import { split } from '../../bus/parts.ts';
import type { Logger } from '../../runtime/log.ts';
import { StateFile } from '../../runtime/state-file.ts';
import { ConfigDecoder } from './config-decoder.ts';
import { binding } from './handover/memory.ts';
import { finish, type JobQueue, type SlicedJob } from './job-queue.ts';

const COPY_BYTES = 65_536;

export const savedState = z.object({
  version: z.literal(1),
  bootId: z.string(),
  config: nodeConfig,
  /** A digest of the schema by which its writer read configs. */
  schema: z.string().optional(),
  bindings: z.array(binding).optional(),
});

type SavedConfig = z.infer<typeof savedState>;

const SCHEMA_DIGEST = hash('sha256', JSON.stringify(z.toJSONSchema(nodeConfig, { io: 'input' }))).slice(0, 16);

/** An agent of another release may have left out fields that it does not know. Without its revision, the operator sends the config anew. */
export const configIn = ({ config, schema }: SavedConfig): NodeConfig =>
  schema === SCHEMA_DIGEST ? config : { ...config, revision: '' };

export const configPathIn = (stateDir: string): string => join(stateDir, 'config.json');

export interface ConfigUser {
  configure(config: NodeConfig): void;
  /** They are saved with the config. */
  bindings(): SavedConfig['bindings'];
}

/** Holds the node's config: takes each new one in order, hands it on, and keeps it in the state folder for a restart. */
export class ConfigStore {
  readonly bootId = readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
  readonly file: StateFile<SavedConfig>;
  readonly #node: string;
  readonly #jobs: JobQueue;
  readonly #user: ConfigUser;
  readonly #decoder = new ConfigDecoder();
  #current: { config: NodeConfig; json: Buffer } | undefined;
  #isClosed = false;

  constructor(node: string, stateDir: string, jobs: JobQueue, log: Logger, user: ConfigUser) {
    this.file = new StateFile(configPathIn(stateDir), savedState, log);
    this.#node = node;
    this.#jobs = jobs;
    this.#user = user;
  }

  get config(): NodeConfig | undefined {
    return this.#current?.config;
  }

  /** Takes a config from the bus without holding up packets. `parse` validates it in one go, and reports what is wrong. */
  async receive(parts: Uint8Array[], parse: () => NodeConfig | undefined): Promise<void> {
    const json = Buffer.allocUnsafe(parts.reduce((sum, { length }) => sum + length, 0));
    const config = await this.#jobs.run(this.#decode(parts, json));
    if (config) this.#adopt(config, json);
    else this.take(parse());
  }

  /** Takes a valid config at once. It passes through the decoder, so that the next shares its unchanged parts. */
  take(config: NodeConfig | undefined): void {
    if (!config) return;
    const json = Buffer.from(JSON.stringify(config));
    this.#adopt(finish(this.#decoder.decode(json)) ?? config, json);
  }

  save(): void {
    if (!this.#current) return;
    const { config, json } = this.#current;
    const rest = { version: 1 as const, bootId: this.bootId, schema: SCHEMA_DIGEST, bindings: this.#user.bindings() };
    // The config is written as it came: encoding it anew would hold up packets.
    void this.file.write({ ...rest, config }, () => [`${JSON.stringify(rest).slice(0, -1)},"config":`, json, '}']);
  }

  /** No further config is taken. */
  close(): void {
    this.#isClosed = true;
  }

  /** Even joining the parts is done in steps: filling megabytes of fresh memory takes milliseconds. */
  *#decode(parts: Uint8Array[], json: Buffer): SlicedJob<NodeConfig | undefined> {
    let offset = 0;
    for (const piece of parts.flatMap((part) => split(part, COPY_BYTES))) {
      json.set(piece, offset);
      offset += piece.length;
      yield;
    }
    return yield* this.#decoder.decode(json);
  }

  #adopt(config: NodeConfig, json: Buffer): void {
    if (this.#isClosed || config.node !== this.#node || config.revision === this.config?.revision) return;
    this.#current = { config, json };
    this.#user.configure(config);
    this.save();
  }
}
