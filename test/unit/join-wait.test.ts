import { describe, expect, test } from 'vitest';
import { groupConfig, localNode, podConfig, udpPacket } from '../support/local-node.ts';

const [CLIENT, SERVER, ADDRESS] = ['10.0.0.1', '10.0.0.2', '239.255.255.250'];

/** The server has long joined. `delayOf` sends from the client, and gives the milliseconds until the server has it all. */
function start({ address = ADDRESS, to = address, group = {}, client = {}, attachedAtMs = 0 } = {}) {
  const prepareToSend = () => node.loop.nowMs >= attachedAtMs;
  const tables = { trees: new Map(), prepareSource: prepareToSend };
  const node = localNode({ waitsForJoins: true, overlay: { tables, prepareToSend, setReceiving() {} } });
  node.setLinks([CLIENT, SERVER]);
  node.configure({
    groups: [groupConfig(1, address, group)],
    pods: [podConfig('client', CLIENT, ['g1'], client), podConfig('server', SERVER, ['g1'])],
  });
  node.report(SERVER, 'toExclude', to);
  const packet = udpPacket(CLIENT, to);
  const delayOf = ({ count = 1, pauseMs = 1_000, joinsAfterMs = undefined } = {}) => {
    node.loop.nowMs += pauseMs;
    const [sentAtMs, before] = [node.loop.nowMs, node.injected.length];
    for (let sent = 0; sent < count; sent++) node.ingress.receive(node.vethOf(CLIENT), packet, 0, packet.length, 0);
    // The agent comes back in a millisecond only if it is asked to.
    while (node.ingress.release()) {
      if (++node.loop.nowMs - sentAtMs === joinsAfterMs) node.report(CLIENT, 'toExclude', to);
    }
    expect(node.injected.length - before).toBe(count);
    return node.loop.nowMs - sentAtMs;
  };
  return { node, delayOf };
}

describe('a packet to an address that its pod may be joining', () => {
  test.each([
    ['one address', {}, 18],
    ['a range', { address: '224.0.0.0/4', to: '224.0.0.251' }, 58],
    ['a group whose tree the node takes 200 ms to join', { attachedAtMs: 1_200 }, 209],
    ['a group with a LAN', { group: { attachment: { network: 'floor', takesIn: true, sendsOut: true } } }, 108],
  ])('follows the join, in %s', (_, options, delayMs) => {
    expect(start(options).delayOf({ joinsAfterMs: 8 })).toBe(delayMs);
  });

  test('does so again after each leave, and not while the pod stays joined', () => {
    const { node, delayOf } = start();
    expect([delayOf({ joinsAfterMs: 8 }), delayOf()]).toEqual([18, 0]);
    node.report(CLIENT, 'toInclude', ADDRESS);
    expect(delayOf({ joinsAfterMs: 30 })).toBe(40);
  });

  test('waits once if the pod only sends, and again when it has joined since', () => {
    const { node, delayOf } = start();
    expect([delayOf(), delayOf(), delayOf({ pauseMs: 3_600_000 })]).toEqual([40, 0, 0]);
    for (const type of ['toExclude', 'toInclude']) node.report(CLIENT, type, ADDRESS);
    expect(delayOf({ joinsAfterMs: 8 })).toBe(18);
  });

  test('does not wait in a burst, nor after one', () => {
    const { delayOf } = start();
    expect([delayOf({ count: 9 }), delayOf()]).toEqual([0, 0]);
  });

  test('does not wait in a stream whose pod leaves', () => {
    const { node, delayOf } = start();
    delayOf({ joinsAfterMs: 8 });
    delayOf();
    node.report(CLIENT, 'toInclude', ADDRESS);
    expect(delayOf({ pauseMs: 5 })).toBe(0);
  });

  test.each([
    ['may not receive', { client: { receives: [] } }],
    ['gets it without a join', { address: '224.0.0.251' }],
  ])('does not wait if the pod %s', (_, options) => {
    expect(start(options).delayOf()).toBe(0);
  });
});
