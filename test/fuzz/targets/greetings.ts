/** What the gateways of a LAN say to each other, where any host of the LAN can say something too. */
import assert from 'node:assert/strict';
import { LanElection } from '../../../agent/ports/lan/election.ts';
import { mutateBytes } from '../mutate.ts';
import { confined } from '../surroundings.ts';

const MAC = 5;

function electionOf(id: number) {
  const election = new LanElection(id, 'lan');
  election.setSecrets([Buffer.alloc(32, 1)]);
  return election;
}

function isHeeded(buffer: Buffer, start: number, length: number) {
  const election = electionOf(2);
  election.handleHello(buffer.subarray(start, start + length), MAC, 0);
  election.review(true, 0);
  assert.ok(!election.isRival(MAC, 60_000), 'a gateway was remembered for too long');
  return election.isRival(MAC, 0);
}

function round(random, note) {
  // A greeting has the time in it, which a replay must find the same.
  const hello = electionOf(3 + random.below(2 ** 40)).review(
    true,
    2 ** 43 + 0.5 + random.below(2 ** 40) - performance.timeOrigin,
  );
  assert.ok(confined(hello, isHeeded), 'a true greeting was passed over');
  const mutated = mutateBytes(random, hello);
  assert.equal(confined(mutated, isHeeded), mutated.equals(hello), 'an altered greeting was heeded');
  note(mutated.length === hello.length ? 'same length' : 'other length');
}

export const greetings = { name: 'greetings', quickRounds: 300, round };
