import { readdirSync, readFileSync } from 'node:fs';
import { NODES } from './layout.ts';
import { nodeGapsOf } from './node-gaps.ts';

const SAMPLE_MS = 1_000;

/** Follows the agents and the operator: their memory, descriptors, gaps and errors. */
export class Watch {
  #bed;
  #lives = [];
  #living = new Map();
  #deaths = [];
  #timer = setInterval(() => this.#sample(), SAMPLE_MS);

  constructor(bed) {
    this.#bed = bed;
  }

  /** Call when the process has been started. */
  follow(name: string) {
    const child = this.#bed.fleet.process(name);
    const life = { name, pid: child.pid, samples: [], gapCounts: [{ atMs: Date.now(), count: 0 }] };
    this.#lives.push(life);
    this.#living.set(name, life);
    child.on('exit', (code, signal) => {
      if (this.#living.get(name) !== life) return;
      this.release(name);
      this.#deaths.push(`${name} ended by itself, with ${signal ?? code}`);
    });
  }

  /** Call before the process is ended. */
  release(name: string) {
    this.#living.delete(name);
  }

  stop() {
    clearInterval(this.#timer);
  }

  records() {
    const lines = NODES.flatMap((node) =>
      (this.#bed.fleet.log(node).match(/^\{.*\}$/gm) ?? []).map((line) => ({ ...JSON.parse(line), node })),
    );
    const logged = lines
      .filter(({ type }) => type === 'gap')
      .map(({ node, namespace, missed, time }) => ({ node, tenant: namespace, missed, atMs: Date.parse(time) }));
    const failures = lines.filter(({ level }) => level === 'error' || level === 'fatal');
    return {
      nodeGaps: nodeGapsOf(logged, this.#lives),
      lives: this.#lives.map(({ name, samples }) => ({ name, samples: [...samples] })),
      errors: [...this.#deaths, ...failures.map((line) => JSON.stringify(line))],
    };
  }

  #sample() {
    for (const life of this.#living.values()) {
      const [, kibibytes] = /VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${life.pid}/status`, 'utf8')) ?? [];
      if (!kibibytes) continue;
      const descriptors = readdirSync(`/proc/${life.pid}/fd`).length;
      life.samples.push({ atMs: Date.now(), bytes: kibibytes * 1_024, descriptors });
      if (life.name !== 'operator') life.scraping ??= this.#scrape(life);
    }
  }

  /** An agent that is starting does not answer, and a frozen one answers late. */
  async #scrape(life) {
    const count = await this.#bed.metric(life.name, 'grovecast_agent_gaps_total{layer="guaranteed"}').catch(() => {});
    if (count !== undefined) life.gapCounts.push({ atMs: Date.now(), count });
    life.scraping = undefined;
  }
}
