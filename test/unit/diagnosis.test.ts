import { describe, expect, test } from 'vitest';
import { UndeclaredUses } from '../../operator/plan/diagnosis/undeclared.ts';
import { group, nodeObject, podObject } from '../support/manifests.ts';
import { planned } from '../support/planning.ts';
import { flow, podFlows, why } from '../support/why.ts';

/** `sender` sends to ticks and `reader` has joined it, on one node, whose agent reports these refusals. */
function situationOf(refusals = [], ...more) {
  const { objects, plan } = planned(
    nodeObject('a', '10.0.0.1'),
    podObject('feeds/sender', 'a', '10.244.0.1'),
    podObject('feeds/reader', 'a', '10.244.0.2'),
    podObject('other/secret', 'a', '10.244.0.3'),
    group('feeds/ticks', { address: '239.1.1.1' }),
    ...more,
  );
  const { revision, assignment } = plan.nodes.get('a').config;
  const { id } = assignment.groups.find(({ name }) => name === 'ticks');
  const groups = [{ id, place: { parent: null, attached: true }, receivers: ['reader'], senders: ['sender'] }];
  const report = { node: 'a', configRevision: revision, unboundPods: [], drops: {}, groups, refusals };
  return { objects, plan, reports: new Map([['a', report]]), natsConnected: true };
}

describe('why', () => {
  const ask = (measurements) => why(situationOf(), 'reader', measurements);
  const sending = (more) => [podFlows({ name: 'sender', sent: [flow(more)] })];

  test('does not say yes for an agent that has measured nothing', () => {
    expect(ask({ own: undefined })).toMatchObject({ receives: null, reason: 'NotMeasured' });
    expect(ask({ own: podFlows({ written: [], isIncomplete: true }) }).receives).toBe(null);
  });

  test.each([
    [
      'nothing was written',
      [],
      {},
      'nothing has been written into it in the last 30 s, though sender last sent just now',
    ],
    [
      'the packets have ceased to come',
      [flow({ idleMs: 5_000 })],
      {},
      'the latest packets of sender have not been written',
    ],
    ['only those of another sender come', [flow({ source: '10.9.9.9' })], {}, 'the latest packets of sender'],
  ])('says no when %s', (_, written, sent, words) => {
    expect(ask({ own: podFlows({ written }), senders: sending(sent) })).toMatchObject({
      receives: false,
      reason: 'NothingWritten',
      sentence: expect.stringContaining(words),
    });
  });

  test('says yes, and how long ago, when the sender has paused', () => {
    expect(
      ask({ own: podFlows({ written: [flow({ idleMs: 9_000 })] }), senders: sending({ idleMs: 9_000 }) }),
    ).toMatchObject({
      receives: true,
      sentence:
        '100 packets of ticks were written into reader in the last 30 s, from sender to port 5000, the latest 9 s ago.',
    });
  });

  test('blames no network for what was sent before the pod joined', () => {
    const own = podFlows({ written: [], joins: [{ address: '239.1.1.1', ageMs: 5_000 }] });
    expect([9_000, 2_000].map((idleMs) => ask({ own, senders: sending({ idleMs }) }).reason)).toEqual([
      'NoSender',
      'NothingWritten',
    ]);
  });

  test('names a sender by its link-local address', () => {
    const own = podFlows({ written: [flow({ source: 'fe80::2' })] });
    expect(ask({ own, senders: sending({ source: 'fe80::2' }) }).sentence).toContain('from sender to');
  });

  test('names no pod of another namespace', () => {
    const situation = situationOf([{ pod: 'other/secret', address: '239.1.1.1', reason: 'notASource', port: 1 }]);
    const answer = why(situation, 'reader', { own: podFlows({ written: [flow({ source: '10.244.0.3' })] }) });
    expect(answer.sentence).toContain('from 10.244.0.3 to');
    expect(JSON.stringify(answer)).not.toMatch(/secret|other\//);
  });

  test('takes the narrowest group of an address, and a name that looks like one first', () => {
    const groups = [
      group('feeds/wide', { address: '239.0.0.0/8' }),
      group('feeds/239.3.3.3', { address: '225.1.1.1' }),
    ];
    const sentenceFor = (text) => why(situationOf([], ...groups), 'sender', {}, text).sentence;
    expect(
      ['239.1.1.1', '239.2.2.2', '239.0.0.0/8', '239.3.3.3'].map((text) => /get (\S+)/.exec(sentenceFor(text))[1]),
    ).toEqual(['ticks', 'wide', 'wide', '239.3.3.3']);
    expect(sentenceFor('239.1.1.1:5000')).toContain('get ticks because');
    expect(sentenceFor('239.2.0.0/16')).toContain('get wide because');
    for (const text of ['ff02::fb%eth0', '[ff02::fb]:5353']) expect(sentenceFor(text)).toContain('has that address');
    expect(sentenceFor('226.1.1.1')).toContain('no MulticastGroup of namespace feeds has that address');
    expect(sentenceFor('224.0.0.22')).toContain('reserved');
  });
});

describe('Events for undeclared addresses', () => {
  const use = (address, port = undefined, pod = 'feeds/sender') => ({ pod, address, port, reason: 'undeclaredGroup' });

  test('name the address, port and program, once while the last one is kept', () => {
    const uses = new UndeclaredUses();
    const due = (minutes, ...refusals) =>
      uses.takeDue(situationOf(refusals), minutes * 60_000).map(({ message }) => message);
    expect(due(0, use('224.2.2.3'))).toEqual([expect.stringContaining('has joined 224.2.2.3 (Hazelcast), but no')]);
    expect(due(1, use('224.2.2.3', 54327))).toEqual([
      expect.stringContaining('sends to 224.2.2.3 (Hazelcast) on port 54327'),
    ]);
    expect([due(2, use('224.2.2.3')), due(49, use('224.2.2.3', 54328))]).toEqual([[], []]);
    expect(due(59, use('224.2.2.3', 54327))).toHaveLength(1);
  });

  test('are not written for a group that the agent has not heard of yet, a pod that has gone, or another rule', () => {
    const refusals = [
      use('239.1.1.1', 1),
      use('239.5.5.5', 1, 'feeds/gone'),
      { ...use('239.6.6.6', 1), reason: 'notASource' },
    ];
    expect(new UndeclaredUses().takeDue(situationOf(refusals), 0)).toEqual([]);
  });

  test('are bounded for a pod that tries every address, which silences no other', () => {
    const uses = new UndeclaredUses();
    const written = Array.from({ length: 200 }, (_, second) =>
      uses.takeDue(situationOf([use(`239.9.9.${second}`, 1)]), second * 1_000),
    );
    expect(written.flat()).toHaveLength(10);
    expect(uses.takeDue(situationOf([use('239.9.9.1', 1, 'feeds/reader')]), 200_000)).toHaveLength(1);
  });
});
