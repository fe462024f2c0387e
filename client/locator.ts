import { type AgentAddress, discover } from './discovery.ts';
import { GrovecastError } from './errors.ts';

/** An agent that has answered within this time is taken to be running. */
const FRESH_MS = 1_000;

/** How far an attempt to connect has got. */
export type ConnectProgress = 'unanswered' | 'refused' | 'connected';

/** Knows where the agent is and, when no connection can be made, why that probably is. */
export class Locator {
  address: AgentAddress;
  readonly #first: AgentAddress;
  #stopAsking: (() => void) | undefined;
  #answer: { atMs: number; isServing: boolean } | undefined;

  constructor(address: AgentAddress) {
    this.address = this.#first = address;
  }

  /** Keeps asking until `stop`, unless the user has named the address. */
  start(onMoved: () => void): void {
    if (!this.#first.isGuess) return;
    this.#stopAsking ??= discover(this.#first.host, ({ host, port }) => {
      this.#answer = { atMs: performance.now(), isServing: port !== null };
      if (port === null || (host === this.address.host && port === this.address.port)) return;
      this.address = { host, port };
      onMoved();
    });
  }

  stop(): void {
    this.#stopAsking?.();
    this.#stopAsking = this.#answer = undefined;
  }

  explain({ host, port }: AgentAddress, cause: Error, attempt: ConnectProgress): GrovecastError {
    const message = `cannot talk to the agent at ${host}:${port} (${cause.message}); ${this.#hint(port, attempt)}`;
    return new GrovecastError('Unreachable', message, { cause });
  }

  #hint(port: number, attempt: ConnectProgress): string {
    const policy = `a NetworkPolicy probably denies this pod's egress to TCP port ${port} of its node`;
    const elsewhere = "if that is not this pod's node, set GROVECAST_AGENT";
    if (attempt === 'connected') return elsewhere;
    if (this.#answer && performance.now() - this.#answer.atMs < FRESH_MS) {
      return this.#answer.isServing
        ? `the agent is running and listens there, so ${policy}`
        : 'the agent is running but does not serve the library; see its log and the Helm value agent.clientPort';
    }
    const guesses = attempt === 'unanswered' ? `${elsewhere}; if it is, ${policy}` : elsewhere;
    return this.#first.isGuess
      ? `no agent has said where it listens, so check that one is running; ${guesses}`
      : guesses;
  }
}
