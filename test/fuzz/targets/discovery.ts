/** The library's question of where the agent listens, and the answer. */
import assert from 'node:assert/strict';
import { gatewayIn } from '../../../agent/ports/client/discovery.ts';
import { answerIn } from '../../../client/discovery.ts';
import { mutateBytes } from '../mutate.ts';

const bytesOf = (value: unknown) => Buffer.from(JSON.stringify(value));

function round(random, note) {
  const oddity = () => random.pick([null, -1, 65_536, 1.5, '', '7473', [], {}, true]);
  const vary = (valid: object) =>
    random.pick([
      () => mutateBytes(random, bytesOf(valid)),
      () => bytesOf({ ...valid, [random.pick(Object.keys(valid))]: oddity() }),
      () => bytesOf(oddity()),
      () => bytesOf({ ...valid, addedLater: oddity() }),
    ])();

  const gateway = gatewayIn(vary({ version: 1, gateway: '169.254.1.1' }).toString('latin1'));
  assert.ok(gateway === undefined || /^[\d.]+$/.test(gateway), 'the agent would repeat what is no address');
  const answer = answerIn(vary({ version: 1, host: '10.0.0.1', port: 7473 }));
  if (answer?.port) assert.ok(answer.port === (answer.port & 0xffff), 'the library would dial what is no port');
  if (answer) assert.equal(typeof answer.host, 'string');
  note(gateway ? 'question' : 'no question');
  note(answer ? 'answer' : 'no answer');
}

export const discovery = { name: 'discovery', quickRounds: 300, round };
