import { Bus } from '../../bus/bus.ts';
import { subjects } from '../../bus/subjects.ts';
import type { Answer, QueryName, Question } from '../../bus/view.ts';
import { messageOf } from '../../runtime/errors.ts';
import { type OperatorClient, timeoutMsOf } from './operator-client.ts';

export class NatsOperatorClient implements OperatorClient {
  readonly namespace = undefined;
  readonly fallback = undefined;
  readonly #bus: Bus;

  constructor(urls: string) {
    this.#bus = new Bus(urls, 'grovecast command');
  }

  async ask<Name extends QueryName>(name: Name, question: Question<Name>): Promise<Answer<Name>> {
    if (!this.#bus.connected) {
      await this.#bus.connect().catch((error: unknown) => {
        throw new Error(`cannot connect to NATS: ${messageOf(error)}`);
      });
    }
    const answer = await this.#bus.request(subjects.query(name), question, timeoutMsOf(name));
    if (answer === undefined) throw new Error('no operator answers on this NATS server');
    return answer;
  }
}
