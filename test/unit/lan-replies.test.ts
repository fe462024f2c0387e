import { describe, expect, test } from 'vitest';
import { Counters } from '../../agent/forward/counters.ts';
import { Askers } from '../../agent/ports/lan/askers.ts';
import { FragmentTrains } from '../../agent/ports/lan/fragment-trains.ts';
import { PortMappings } from '../../agent/ports/lan/mappings.ts';
import { ReplyRouter } from '../../agent/ports/lan/reply-router.ts';
import { FROM_LIBRARY } from '../../agent/ports/veth/veth.ts';
import { parseAddress } from '../../agent/wire/ip/address.ts';
import { fragment, udpDatagram, udpPayloadOf } from '../../agent/wire/ip/ip.ts';
import { CHECKSUM_UNFINISHED } from '../../agent/wire/ip/ipv4.ts';
import { groupConfig, localNode, podConfig } from '../support/local-node.ts';

const [POD, OTHER, FOREIGN, GROUP] = ['10.0.0.1', '10.0.0.2', '198.51.100.7', '239.1.1.1'];
const at = (address: string, port: number) => ({ address: parseAddress(address), port });

describe("a gateway's mappings", () => {
  /** `open` are the ports that it holds. */
  function start() {
    const host = { loop: { nowMs: 0 }, counters: new Counters() };
    const open = new Set();
    let chosen = 50_000;
    const mappings = new PortMappings(host, {
      openSocket({ address, port }) {
        if (open.has(port)) return undefined;
        const local = { address, port: port || chosen++ };
        open.add(local.port);
        return { local, close: () => open.delete(local.port) };
      },
    });
    return { ...host, open, mappings, ask: (group, pod, port) => mappings.portFor(group, pod, port, 1) };
  }

  test('are bounded for a pod, a group and the network, and what is beyond leaves with its own port', () => {
    const { ask, open, counters } = start();
    const fill = (group, pod) => Array.from({ length: 300 }, (_, index) => ask(group, pod, 2_000 + index));
    expect(fill(1, 1).at(-1)).toBe(2_299);
    expect([open.size, counters.external.unmapped]).toEqual([256, 44]);
    for (let pod = 2; pod <= 6; pod++) fill(1, pod);
    expect(open.size).toBe(1_024);
    for (let group = 2; group <= 6; group++) for (let pod = 1; pod <= 6; pod++) fill(group, pod);
    expect(open.size).toBe(4_096);
  });

  test('last for as long as their pod sends and their group is there, and take no privileged port', () => {
    const { ask, open, loop, mappings } = start();
    const ports = () => [ask(1, 1, 2_000), ask(1, 2, 2_000), ask(2, 1, 2_000), ask(1, 1, 5_353), ask(2, 2, 5_353)];
    expect([...ports(), ask(1, 1, 123)]).toEqual([2_000, 50_000, 50_001, 5_353, 5_353, 123]);
    loop.nowMs = 20_000;
    expect([ask(1, 2, 2_000), ask(2, 2, 5_353)]).toEqual([50_000, 5_353]);
    loop.nowMs = 31_000;
    mappings.expire(() => true);
    expect([...open]).toEqual([50_000, 5_353]);
    mappings.expire((group) => group === 1);
    expect([...open]).toEqual([50_000]);
  });

  test('take the port of mDNS once a program of the node has left it', () => {
    const { ask, open, mappings } = start();
    open.add(5_353);
    expect([ask(1, 1, 5_353), mappings.size]).toEqual([5_353, 0]);
    open.clear();
    mappings.expire(() => true);
    expect([ask(1, 1, 5_353), mappings.size]).toEqual([5_353, 1]);
  });
});

test.each([
  [POD, OTHER, GROUP],
  ['fd00::1', 'fd00::2', 'ff05::c'],
])(
  'the fragments from %s and %s leave a gateway in a row, though their identifications are equal',
  (first, second, to) => {
    let givenUp = 0;
    const trains = new FragmentTrains(() => givenUp++);
    const [a, b] = [first, second].map((pod) =>
      fragment(udpDatagram(at(pod, 4_000), at(to, 1900), Buffer.alloc(3_000)), 0, 1_400, 7),
    );
    const offer = (...fragments) => fragments.flatMap((each) => trains.add(1, each));
    expect(offer(a[0], b[2], a[1], b[0], b[1], a[2])).toEqual([b[2], b[0], b[1], ...a]);
    expect([offer(a[0], a[1], ...a), givenUp]).toEqual([a, 1]);
    offer(b[0], b[1]);
    for (const nowMs of [0, 2_000]) trains.expire(nowMs);
    expect([offer(b[2]), givenUp]).toEqual([[], 2]);
  },
);

describe('a reply on its way to the pod', () => {
  /** A node that is also the gateway. Unicast datagrams wait in `inFlight`. */
  function start() {
    const [holders, inFlight] = [new Map(), []];
    const unicast = {
      bind: (port, holder) => holders.set(port, holder),
      unbind: (port) => holders.delete(port),
      sendDatagram: (_port, { port }, message) => inFlight.push({ port, message }),
    };
    const tables = { trees: new Map(), prepareSource: () => true };
    const node = localNode({ overlay: { unicast: () => unicast, setReceiving() {}, tables } });
    const attachment = { network: 'home', takesIn: false, sendsOut: true };
    const groups = [groupConfig(1, GROUP, { attachment, foreignAddresses: [`${FOREIGN}/32`] })];
    node.setLinks([POD, OTHER]);
    const select = (names) => node.configure({ groups, pods: [POD, OTHER].map((pod) => podConfig(pod, pod, names)) });
    select(['g1']);
    const written = [];
    const injector = { inject: (packet) => written.push(String(udpPayloadOf(packet, 0, packet.length))) };
    const askers = new Askers({ ...node, injector, directory: { contactOf: (router) => router } });
    askers.configure({ rewritingGateways: [{ network: 'home', routers: [{ name: 'n1' }] }] }, node.groups.all);
    const router = new ReplyRouter(node);
    router.listen(1);
    const carry = () => {
      for (let next = inFlight.shift(); next; next = inFlight.shift())
        holders.get(next.port).onDatagram({ node: {} }, next.message);
    };
    return {
      ...{ inFlight, written, select, carry, drops: node.counters.drops },
      search(source, port, flags = 0) {
        const packet = udpDatagram(at(source, port), at(GROUP, 1900), Buffer.of());
        node.ingress.receive(node.vethOf(POD), packet, 0, packet.length, CHECKSUM_UNFINISHED | flags);
      },
      reply: (text, address, port) =>
        router.send(1, { from: at('192.168.7.9', 1900), to: at(address, port), ttl: 64, payload: Buffer.from(text) }),
      wait(seconds) {
        for (let left = seconds; left > 0; left--) {
          node.loop.nowMs += 1_000;
          askers.review();
          carry();
          router.expire();
        }
      },
    };
  }

  test('waits for an announcement that was lost, of which there is not one for each packet', () => {
    const { search, reply, inFlight, written, wait, carry } = start();
    for (let count = 0; count < 100; count++) search(POD, 4_000);
    expect(inFlight.splice(0)).toHaveLength(1);
    reply('early', POD, 4_000);
    expect([inFlight, written]).toEqual([[], []]);
    wait(1);
    expect(written).toEqual(['early']);
    wait(28);
    reply('late', POD, 4_000);
    carry();
    expect(written).toEqual(['early', 'late']);
  });

  test('is written only to a port that has lately sent from a socket, with its own address, and still may', () => {
    const { search, reply, written, wait, carry, select, drops } = start();
    search(POD, 4_000);
    search(POD, 4_001, FROM_LIBRARY);
    search(FOREIGN, 4_002);
    reply('asked', POD, 4_000);
    reply('other port', POD, 22);
    reply('library', POD, 4_001);
    reply('foreign', FOREIGN, 4_002);
    reply('other pod', OTHER, 4_000);
    wait(31);
    reply('too late', POD, 4_000);
    carry();
    search(POD, 4_000);
    select([]);
    reply('no longer selected', POD, 4_000);
    carry();
    expect([written, drops.replyNotAsked]).toEqual([['asked'], 6]);
  });

  test('finds room among those that wait only up to a bound', () => {
    const { search, reply, written, carry, drops } = start();
    for (let count = 0; count < 1_100; count++) reply('early', POD, 4_000);
    search(POD, 4_000);
    carry();
    expect([written.length, drops.replyNotAsked]).toEqual([1_024, 76]);
  });
});
