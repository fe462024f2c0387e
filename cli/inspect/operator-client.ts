import { PING_TIMEOUT_MS } from '../../bus/ping-limits.ts';
import type { Answer, Explanation, FleetView, QueryName, Question, Scope } from '../../bus/view.ts';

export interface ConnectionFlags {
  nats?: string;
  kubeconfig?: string;
  context?: string;
  as?: string;
  operatorNamespace?: string;
}

/** What can be said from the API server alone. `cause` is why the operator cannot be asked. */
export interface Fallback {
  status(scope: Scope, cause: string): Promise<FleetView>;
  why(question: Question<'why'>, cause: string): Promise<Explanation>;
  /** Kubernetes Events, as lines. */
  events(scope: Scope): Promise<string[]>;
}

/** A way to put questions to the operator. */
export interface OperatorClient {
  /** The namespace of a group that is named without one, if the connection implies one. */
  readonly namespace: string | undefined;
  readonly fallback: Fallback | undefined;
  /** Throws if the operator does not answer. */
  ask<Name extends QueryName>(name: Name, question: Question<Name>): Promise<Answer<Name>>;
}

export const ANSWER_TIMEOUT_MS = 5_000;

export const timeoutMsOf = (name: QueryName): number => (name === 'ping' ? PING_TIMEOUT_MS : ANSWER_TIMEOUT_MS);
