import type { Server } from 'node:http';
import { Registry } from 'prom-client';
import { QUERIES, type QueryName } from '../bus/view.ts';
import { type ListenAddress, listenOn, type Probes, probeServer } from '../runtime/http.ts';
import { registerMetrics } from '../runtime/metrics.ts';
import type { Controller } from './controller/controller.ts';
import { readQuestion } from './manifests/read-question.ts';
import { OPERATOR_METRICS, registerGroupMetrics } from './metrics.ts';
import type { Pod } from './plan/inputs/objects.ts';

/** The operator's HTTP port. It is alive from the start, and ready once it has a controller. */
export class OperatorServer {
  readonly registry = new Registry();
  readonly #routes: NonNullable<Probes['routes']> = {};
  #server: Server | undefined;
  #ready = false;
  #refuses = (_address: string): boolean => false;

  async listen(address: ListenAddress | undefined): Promise<void> {
    const unready = (): string | undefined => (this.#ready ? undefined : 'the operator has not read all objects yet');
    const refuses = (from: string): boolean => this.#refuses(from);
    if (address)
      this.#server = await listenOn(
        probeServer({ registry: this.registry, unready, routes: this.#routes, refuses }),
        address,
      );
  }

  /** With `trusted`, queries are refused to the pods of all other namespaces. */
  attach(controller: Controller, trusted?: string[]): void {
    const isTenants = ({ namespace, hostNetwork, finished }: Pod): boolean =>
      !hostNetwork && !finished && !trusted?.includes(namespace);
    if (trusted)
      this.#refuses = (address) =>
        controller.planner.objects.Pod.values().some((pod) => pod.addresses.includes(address) && isTenants(pod));
    registerMetrics(this.registry, OPERATOR_METRICS, controller);
    if (controller.collector) registerGroupMetrics(this.registry, controller.collector);
    for (const name of Object.keys(QUERIES) as QueryName[]) {
      this.#routes[`/v1/${name}`] = (query) => controller.answer(name, readQuestion(name, query));
    }
    this.#ready = true;
  }

  close(): void {
    this.#server?.close();
  }
}
