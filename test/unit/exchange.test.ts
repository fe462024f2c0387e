import { describe, expect, test } from 'vitest';
import { keyOf } from '../../agent/control/routing/table.ts';
import { BLANK, UpdateReceiver, UpdateSender } from '../../agent/control/routing/updates.ts';
import { MAX_PARTS_ON_PATH, MAX_VECTORS } from '../../agent/util/constants.ts';
import { nodeId } from '../../agent/wire/contact.ts';
import { SEED } from '../support/seed.ts';
import { nodeNames, settled } from '../support/virtual-network.ts';

const vectorsFrom = (first: number, length: number, prefinal = 1) =>
  Array.from({ length }, (_, index) => ({ id: 4 * (first + index), distance: 10, prefinal, summary: undefined }));
const tableOf = (vectors) => new Map(vectors.map((vector) => [keyOf(vector), vector]));
const update = (fields) => ({
  type: 'vectors',
  ...{ policy: 0, base: BLANK, serial: 1, index: 0, count: 1, vectors: [], withdrawn: [] },
  ...fields,
});

function listen() {
  const overflows = { count: 0 };
  return { overflows, listener: new UpdateReceiver(() => overflows.count++) };
}

describe("a neighbour's routing table", () => {
  test('that grows with every update is forgotten at its bound, and may then be told anew', () => {
    const { listener, overflows } = listen();
    const answers = [1, 2, 3].map((serial) =>
      listener.handleUpdate(
        update({ base: serial - 1, serial, vectors: vectorsFrom(serial * MAX_VECTORS, MAX_VECTORS / 2) }),
      ),
    );
    expect([answers, listener.vectors.size, overflows.count]).toEqual([[1, 2, BLANK], 0, 1]);
    expect(listener.handleUpdate(update({ serial: 4, vectors: vectorsFrom(1, 3) }))).toBe(4);
    expect(listener.vectors.size).toBe(3);
  });

  test.each([
    ['routes', { vectors: vectorsFrom(1, 100) }, 100],
    ['withdrawals', { withdrawn: Array(100).fill(4) }, 100],
    ['nothing', {}, 1],
  ])('is given up when an update of %s never ends', (_what, fields, entries) => {
    const { listener, overflows } = listen();
    for (let index = 0; index <= (2 * MAX_VECTORS) / entries; index++)
      listener.handleUpdate(update({ index, count: 0xffff, ...fields }));
    expect(overflows.count).toBe(1);
  });

  test('keeps no route that crosses more parts than any may', () => {
    const { listener } = listen();
    const crossing = (parts) => [
      { id: 8, distance: 1, prefinal: 1, summary: { depth: 1, domain: 1, through: Array(parts).fill(5) } },
    ];
    listener.handleUpdate(update({ vectors: crossing(MAX_PARTS_ON_PATH) }));
    expect(listener.vectors.size).toBe(1);
    listener.handleUpdate(update({ base: 1, serial: 2, vectors: crossing(MAX_PARTS_ON_PATH + 1) }));
    expect(listener.vectors.size).toBe(0);
  });

  test('is never told more than it may hold, even when all of it changes and messages are repeated', () => {
    const { listener, overflows } = listen();
    const sent = [];
    const sender = new UpdateSender(
      (update) => sent.push(update),
      () => 100,
    );
    for (const serial of [1, 2]) {
      sender.prepare(0, serial, tableOf(vectorsFrom(serial * 4 * MAX_VECTORS, 2 * MAX_VECTORS)));
      sender.sendIfDue(0);
      const messages = sent.splice(0);
      const answers = [...messages.slice(1), ...messages].map((message) => listener.handleUpdate(message));
      sender.handleConfirmation(answers.at(-1));
      expect([answers.at(-1), listener.vectors.size, overflows.count]).toEqual([serial, MAX_VECTORS, 0]);
    }
  });

  test('that is too long is counted, and gives way to the true one', () => {
    const [A, B, C] = nodeNames(1, 1, 3);
    const network = settled([A, B, C], [], { seed: SEED });
    network.run(5_000);
    const routes = () => network.routerOf(A).routing.routes(0).length;
    const vectors = vectorsFrom(1, MAX_VECTORS + 1, nodeId(B));
    network.act(A, ({ router }) => router.routing.handleMessage({ id: nodeId(B), endpoint: B }, update({ vectors })));
    network.run(60);
    expect([routes(), network.agents.get(A).drops]).toEqual([2, { overLimit: 1 }]);
    network.cut(A, C);
    network.run(10_000);
    expect(network.routerOf(A).routing.routes(0)).toMatchObject([
      { id: nodeId(B) },
      { id: nodeId(C), prefinal: nodeId(B) },
    ]);
  });
});
