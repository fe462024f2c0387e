import { readFileSync } from 'node:fs';
import { setImmediate as nextPass } from 'node:timers/promises';
import { pino } from 'pino';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ConfigDecoder } from '../../agent/host/config-decoder.ts';
import { ConfigStore, configIn, configPathIn } from '../../agent/host/config-store.ts';
import { finish, JobQueue } from '../../agent/host/job-queue.ts';
import { nodeConfig } from '../../bus/config.ts';
import { randomFrom } from '../../sim/random.ts';
import { mutateBytes, mutateJson, times } from '../fuzz/mutate.ts';
import { peeredOperators } from '../fuzz/operators.ts';
import { group, nodeObject, podObject, selecting } from '../support/manifests.ts';
import { planned, put } from '../support/planning.ts';
import { scratchFolder } from '../support/scratch.ts';
import { SEED } from '../support/seed.ts';

const jsonOf = (value) => Buffer.from(JSON.stringify(value));
const podAt = (index: number, labels = {}) => podObject(`feeds/pod-${index}`, 'a1', `10.244.0.${index + 2}`, labels);

const plannerWith = (groups: number) =>
  planned(
    nodeObject('a1', '10.0.0.1'),
    ...times(groups, (n) =>
      group(`feeds/g${n}`, { address: `239.1.${n >> 8}.${n & 255}`, receivers: selecting({ a: 'b' }) }),
    ),
    ...times(3, (index) => podAt(index)),
  );

/** As the bus parses any other message. */
function parsedPlainly(json: Buffer) {
  try {
    return nodeConfig.parse(JSON.parse(new TextDecoder().decode(json)));
  } catch {
    return undefined;
  }
}

/** The names or indexes under which the two do not hold the very same value. */
const differences = (a, b) => Object.keys({ ...a, ...b }).filter((key) => a[key] !== b[key]);

function storeIn(folder: string) {
  const applied = [];
  const bindings = [{ pod: 'feeds/pod-0', veth: { index: 7, name: 'pod7' } }];
  const user = { configure: (config) => applied.push(config), bindings: () => bindings };
  const store = new ConfigStore('a1', folder, new JobQueue(), pino({ level: 'silent' }), user);
  onTestFinished(() => store.file.settled());
  const receive = (json: Buffer) =>
    store.receive([json.subarray(0, 100), json.subarray(100)], () => parsedPlainly(json));
  return { store, applied, bindings, receive };
}

describe('the decoder of configs', () => {
  test('agrees with JSON.parse and the schema on random texts, whatever it has seen before', () => {
    const [random, decoder] = [randomFrom(SEED), new ConfigDecoder()];
    const valid = structuredClone(peeredOperators().west.planner.configFor('gateway'));
    valid.assignment.hostPods = [{ ...valid.assignment.pods[0], name: 'a "quoted\\", name}] é\\' }];
    const text = JSON.stringify(valid);
    const delimiters = [...text.matchAll(/["{}[\],:]/g)].map(({ index }) => index);
    const insertions = [
      '',
      ' ',
      ',',
      ':',
      '"',
      '\\',
      '[',
      ']',
      '{',
      '}',
      ',"pods":[],',
      ',"later":[{"a":1}],',
      ',"later":tru,',
    ];
    const spliced = (at) => text.slice(0, at) + random.pick(insertions) + text.slice(at + random.below(2));
    const outcomes = { accepted: 0, refused: 0 };
    for (let round = 0; round < 2_000; round++) {
      const json = random.pick([
        () => mutateJson(random, valid),
        () => mutateBytes(random, Buffer.from(text)),
        () => Buffer.from(spliced(random.pick([...delimiters, text.length]))),
      ])();
      const [decoded, expected] = [finish(decoder.decode(json)), parsedPlainly(json)];
      // It may leave to the schema only what an operator would never send.
      if (decoded || !expected || json.equals(jsonOf(JSON.parse(String(json)))))
        expect(decoded, String(json)).toStrictEqual(expected);
      outcomes[decoded ? 'accepted' : 'refused']++;
    }
    expect(Math.min(outcomes.accepted, outcomes.refused)).toBeGreaterThan(200);
  });

  test('returns the same objects for all that has not changed', () => {
    const [planner, decoder] = [plannerWith(3), new ConfigDecoder()];
    const after = (...objects) => {
      put(planner, ...objects);
      return finish(decoder.decode(jsonOf(planner.configFor('a1')))).assignment;
    };
    const first = after();
    expect(after()).toBe(first);
    const relabelled = after(podAt(1, { a: 'b' }));
    expect(differences(first, relabelled)).toEqual(['pods']);
    expect(differences(first.pods, relabelled.pods)).toEqual(['1']);
    expect(finish(decoder.decode(Buffer.from('{"version":1')))).toBeUndefined();
    const grown = after(group('feeds/first', { address: '239.2.0.0' }));
    expect(grown.groups.filter((each) => !first.groups.includes(each))).toMatchObject([{ name: 'first' }]);
  });
});

describe("an agent's configs", () => {
  test('apply in the order of their arrival, and the event loop goes on while a long one is decoded', async () => {
    const { applied, receive } = storeIn(scratchFolder());
    const [long, short, spaced] = [2_000, 1, 2].map((groups) => plannerWith(groups).configFor('a1'));
    const all = [jsonOf(long), Buffer.from(JSON.stringify(spaced, null, 2)), jsonOf(short)].map(receive);
    let passes = 0;
    for (; applied.length === 0; passes++) await nextPass();
    await Promise.all(all);
    expect(applied).toEqual([long, spaced, short]);
    expect(passes).toBeGreaterThan(5);
  });

  test("are ignored if they are bad, another node's or in force already, and once it stops", async () => {
    const { store, applied, receive } = storeIn(scratchFolder());
    const [first, next] = [1, 2].map((groups) => plannerWith(groups).configFor('a1'));
    const badPod = { ...next, assignment: { ...next.assignment, pods: [{ name: 'alone' }] } };
    for (const config of [first, first, badPod, { ...next, node: 'a2' }]) await receive(jsonOf(config));
    const late = receive(jsonOf(next));
    store.close();
    await late;
    expect(applied).toEqual([first]);
  });

  test('are saved with the bindings, and after a restart the next one shares what has not changed', async () => {
    const [folder, planner] = [scratchFolder(), plannerWith(3)];
    const [config, old] = [planner.configFor('a1'), storeIn(folder)];
    // A byte order mark is allowed before a message, but not within the file.
    await old.receive(Buffer.from(`\uFEFF${JSON.stringify(config)}`));
    await old.store.file.settled();
    const saved = JSON.parse(readFileSync(configPathIn(folder), 'utf8'));
    const { bootId } = old.store;
    expect(saved).toEqual({ version: 1, bootId, schema: expect.any(String), config, bindings: old.bindings });
    expect([saved, { ...saved, schema: undefined }].map((each) => configIn(each).revision)).toEqual([
      config.revision,
      '',
    ]);

    const { store, applied, receive } = storeIn(folder);
    store.take(store.file.read().config);
    put(planner, podAt(3));
    const { assignment, ...rest } = planner.configFor('a1');
    const groups = assignment.groups.map((each) => Object.fromEntries(Object.entries(each).reverse()));
    await receive(jsonOf({ ...rest, assignment: { ...assignment, groups } }));
    expect(differences(applied[0].assignment, applied[1].assignment)).toEqual(['pods']);
    expect(differences(applied[0].assignment.pods, applied[1].assignment.pods)).toEqual(['3']);
  });
});

test('a queue of jobs goes on after one that throws, and stops pausing when many wait', async () => {
  const queue = new JobQueue();
  let passes = 0;
  /** Each step outlasts a slice. Returns how many passes of the event loop it has taken. */
  function* job(error?: Error) {
    const before = passes;
    for (let step = 0; step < 3; step++) {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
      yield;
    }
    if (error) throw error;
    return passes - before;
  }
  let counter = setImmediate(function count() {
    passes++;
    counter = setImmediate(count);
  });
  onTestFinished(() => clearImmediate(counter));
  await expect(queue.run(job(new Error('failed')))).rejects.toThrow('failed');
  const taken = await Promise.all(times(20, () => queue.run(job())));
  expect([taken[0], taken.at(-1)]).toEqual([0, 3]);
});
