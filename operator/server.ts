import type { Server } from 'node:http';
import { Registry } from 'prom-client';
import { QUERIES, type QueryName } from '../bus/view.ts';
import { type ListenAddress, type Probes, serveProbes } from '../runtime/http.ts';
import { registerMetrics } from '../runtime/metrics.ts';
import type { Controller } from './controller.ts';
import { OPERATOR_METRICS } from './metrics.ts';

/** The operator's HTTP port. It is alive from the start, and ready once it has a controller. */
export class OperatorServer {
  readonly registry = new Registry();
  readonly #routes: NonNullable<Probes['routes']> = {};
  #server: Server | undefined;
  #ready = false;

  async listen(address: ListenAddress | undefined): Promise<void> {
    const unready = (): string | undefined => (this.#ready ? undefined : 'the operator has not read all objects yet');
    if (address) this.#server = await serveProbes(address, { registry: this.registry, unready, routes: this.#routes });
  }

  attach(controller: Controller): void {
    registerMetrics(this.registry, OPERATOR_METRICS, controller);
    for (const name of Object.keys(QUERIES) as QueryName[]) {
      this.#routes[`/v1/${name}`] = (query) => controller.answer(name, QUERIES[name].question.parse(query));
    }
    this.#ready = true;
  }

  close(): void {
    this.#server?.close();
  }
}
