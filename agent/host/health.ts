/** Long enough for a port to come free, or for a Node that is being made anew. */
const BROKEN_MS = 30_000;

/**
 * With handovers Kubernetes never takes back a pod's readiness, except when its container restarts. So an agent that has worked, and has
 * stopped working, fails its liveness probe. One that has never worked is not ready anyway, and a restart would not help it.
 */
export class Health {
  #hasWorked = false;
  #brokenSinceMs: number | undefined;

  /** Takes why the agent carries no traffic, if it does not. */
  note(failure: string | undefined, nowMs: number): void {
    this.#hasWorked ||= failure === undefined;
    this.#brokenSinceMs = failure === undefined ? undefined : (this.#brokenSinceMs ?? nowMs);
  }

  isBroken(nowMs: number): boolean {
    return this.#hasWorked && nowMs - (this.#brokenSinceMs ?? nowMs) >= BROKEN_MS;
  }
}
