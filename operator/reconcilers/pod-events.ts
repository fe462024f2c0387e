import type { Logger } from '../../runtime/log.ts';
import type { Controller } from '../controller/controller.ts';
import type { KubeClient } from '../kube/client.ts';
import { recordEvent } from '../kube/events.ts';
import { UndeclaredUses } from '../plan/diagnosis/undeclared.ts';

/** Writes an Event on each pod that uses an address which no group has. */
export class PodEvents {
  readonly #client: KubeClient;
  readonly #controller: Controller;
  readonly #log: Logger;
  readonly #uses = new UndeclaredUses();

  constructor(client: KubeClient, controller: Controller, log: Logger) {
    this.#client = client;
    this.#controller = controller;
    this.#log = log;
  }

  sync(): void {
    const controller = this.#controller;
    if (!controller.isLeader) return;
    for (const { pod, message } of this.#uses.takeDue(controller.situation(), controller.clock.nowMs())) {
      const object = { apiVersion: 'v1', kind: 'Pod', name: pod.name, namespace: pod.namespace, uid: pod.uid };
      void recordEvent(this.#client, this.#log, object, { type: 'Warning', reason: 'UndeclaredMulticast', message });
    }
  }
}
