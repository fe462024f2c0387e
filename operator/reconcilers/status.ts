/** This folder holds the leader's loops that write: status, the agents' DaemonSet, peering state and keys. */

import { isDeepStrictEqual } from 'node:util';
import { API_VERSION, type BaseStatus } from '../../crds/common.ts';
import type { ResourceKind } from '../../crds/kinds.ts';
import type { Logger } from '../../runtime/log.ts';
import type { Controller } from '../controller/controller.ts';
import { hasStatus, type KubeClient, type KubeObject, pathOf } from '../kube/client.ts';
import { recordEvent } from '../kube/events.ts';
import { WorkQueue } from '../kube/queue.ts';
import { type Finding, findingsOf } from '../plan/status/findings.ts';
import {
  baseStatusFor,
  CONDITION_TYPES,
  degradationsOf,
  degradedReasonsIn,
  readyCondition,
  TRANSIENT_REASONS,
  type Verdict,
} from '../plan/status/verdict.ts';

export const SYNC_MS = 500;
/** Between two writes to one object, unless its spec or address has changed or it has become partitioned. */
const WRITE_INTERVAL_MS = 5_000;
const WORKERS = 4;
/** A pod loses its veth a moment before it is deleted, which is not worth an Event. */
const QUIET_DEGRADATIONS = ['PodNotBound'];

type Status = BaseStatus & { address?: string };

interface Tracked {
  kind: ResourceKind;
  key: string;
  metadata: KubeObject['metadata'];
  status: Status | undefined;
  /** Why the operator cannot use what the API server has stored. */
  specError: string | undefined;
  /** The object has been written at this version, and the watch has not yet shown the result. */
  awaitsWatch: boolean;
  writtenAtMs: number;
}

/** Writes each object's status when it differs from what the operator finds, and an Event for each new reason. */
export class StatusReconciler {
  readonly #client: KubeClient;
  readonly #controller: Controller;
  readonly #log: Logger;
  readonly #queue: WorkQueue;
  readonly #objects = new Map<string, Tracked>();
  /** What the last `sync` wanted written, and onto which version. */
  #wanted = new Map<string, { tracked: Tracked; status: Status; verdict: Verdict }>();
  /** The assessment that every status was last found to agree with. */
  #agreed: unknown;

  constructor(client: KubeClient, controller: Controller, log: Logger) {
    this.#client = client;
    this.#controller = controller;
    this.#log = log;
    this.#queue = new WorkQueue((id) => this.#write(id), WORKERS, log);
  }

  observe(
    kind: ResourceKind,
    key: string,
    object: (KubeObject & { status?: Status }) | undefined,
    specError?: string,
  ): void {
    const id = `${kind} ${key}`;
    this.#agreed = undefined;
    if (!object) return void this.#objects.delete(id);
    const { name, namespace, uid, generation, resourceVersion } = object.metadata;
    const metadata = { name, namespace, uid, generation, resourceVersion };
    const writtenAtMs = this.#objects.get(id)?.writtenAtMs ?? Number.NEGATIVE_INFINITY;
    this.#objects.set(id, {
      kind,
      key,
      metadata,
      status: ownPart(object.status),
      specError,
      awaitsWatch: false,
      writtenAtMs,
    });
  }

  /** Unless `isPlanSound`, only objects with an invalid spec get a status. */
  sync(isPlanSound: boolean): void {
    this.#wanted = new Map();
    if (!this.#controller.isLeader || !this.#controller.hasHeardAll) return;
    const assessment = this.#controller.assess();
    if (assessment === this.#agreed) return;
    this.#agreed = assessment;
    const findings = findingsOf(assessment.situation, assessment.groups);
    const now = new Date();
    for (const [id, tracked] of this.#objects) {
      const finding = tracked.specError ? invalid(tracked) : isPlanSound && findings[tracked.kind].get(tracked.key);
      if (!finding || tracked.awaitsWatch) continue;
      const { verdict, details } = finding;
      const status = { ...baseStatusFor(verdict, tracked.metadata.generation ?? 0, tracked.status, now), ...details };
      if (isDeepStrictEqual(status, tracked.status)) continue;
      this.#agreed = undefined;
      if (mayWrite(tracked, status)) this.#wanted.set(id, { tracked, status, verdict });
    }
    for (const id of this.#wanted.keys()) this.#queue.add(id);
  }

  async #write(id: string): Promise<void> {
    const wanted = this.#wanted.get(id);
    if (!wanted || wanted.tracked.awaitsWatch || !this.#controller.isLeader) return;
    const { tracked, status, verdict } = wanted;
    const { kind } = tracked;
    // The resource version keeps a stale cache from overwriting an address that another leader has recorded.
    const { name, namespace, resourceVersion } = tracked.metadata;
    const body = { apiVersion: API_VERSION, kind, metadata: { name, namespace, resourceVersion }, status };
    tracked.writtenAtMs = performance.now();
    try {
      const written = await this.#client.apply(`${pathOf(kind, namespace, name)}/status`, body);
      // A write that changed nothing is followed by no watch event.
      if (written.metadata.resourceVersion === resourceVersion) return;
      await this.#recordEvents(tracked, status, verdict);
    } catch (error) {
      if (!hasStatus(error, 404, 409)) throw error;
    }
    tracked.awaitsWatch = true;
  }

  async #recordEvents(tracked: Tracked, { address }: Status, verdict: Verdict): Promise<void> {
    const { state, reason, message } = verdict;
    if (reason === 'AllocatingAddress' && address !== tracked.status?.address) {
      await this.#recordEvent(tracked, 'Normal', 'AddressAllocated', `allocated ${address}`);
    }
    if (reason !== readyCondition(tracked.status)?.reason && !TRANSIENT_REASONS.includes(reason)) {
      await this.#recordEvent(tracked, state === 'ready' ? 'Normal' : 'Warning', reason, message);
    }
    const known = [...QUIET_DEGRADATIONS, ...degradedReasonsIn(tracked.status)];
    for (const problem of degradationsOf(verdict).filter((each) => !known.includes(each.reason)))
      await this.#recordEvent(tracked, 'Warning', problem.reason, problem.message);
  }

  #recordEvent({ kind, metadata }: Tracked, type: string, reason: string, message: string): Promise<void> {
    const { name, namespace, uid } = metadata;
    const object = { apiVersion: API_VERSION, kind, name, namespace, uid };
    return recordEvent(this.#client, this.#log, object, { type, reason, message });
  }
}

/** Others may add conditions of their own. */
function ownPart(status: Status | undefined): Status | undefined {
  const conditions = CONDITION_TYPES.flatMap((type) => status?.conditions?.find((each) => each.type === type) ?? []);
  return status && { ...status, conditions };
}

function invalid({ specError, status }: Tracked): Finding {
  const { observedGeneration, conditions, ...details } = status ?? {};
  const message = `${specError}; correct the spec, or upgrade the operator to match the CRDs`;
  return { verdict: { state: 'stalled', reason: 'InvalidSpec', message }, details };
}

function mayWrite({ status: old, writtenAtMs }: Tracked, status: Status): boolean {
  const reason = readyCondition(old)?.reason ?? '';
  return (
    status.observedGeneration !== old?.observedGeneration ||
    status.address !== old.address ||
    // It has lasted for the length of the interval already.
    (readyCondition(status)?.reason === 'Partitioned' && reason !== 'Partitioned') ||
    (TRANSIENT_REASONS.includes(reason) && readyCondition(status)?.reason !== reason) ||
    performance.now() - writtenAtMs >= WRITE_INTERVAL_MS
  );
}
