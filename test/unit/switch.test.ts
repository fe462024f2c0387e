import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { SwitchPort } from '../../agent/forward/packet-header.ts';
import { MAX_QUEUE_BYTES } from '../../agent/util/constants.ts';
import { nodeId } from '../../agent/wire/contact.ts';
import { forAll, someBytes } from '../support/property.ts';
import { Mesh } from '../support/routing-scenarios.ts';
import { SEED } from '../support/seed.ts';
import { GROUP, nodeNames, settled } from '../support/virtual-network.ts';

const names = nodeNames(1, 1, 4);
const [A, B, C, D] = names;

function chainOf(all: string[]) {
  const mesh = new Mesh(
    all.slice(1).map((name, index) => [all[index], name, 1]),
    SEED,
  );
  mesh.network.clock.run(3_000 + 100 * all.length);
  const switchOf = (name) => mesh.network.agents.get(name).overlay.router.switch;
  const heard = [];
  const listen = (name, port) =>
    switchOf(name).bind(port, {
      deliver: ({ source, sourcePort, payload }) => heard.push([name, port, source, sourcePort, String(payload)]),
    });
  const send = (from, to, port, text) => {
    switchOf(from).send({ to: Mesh.contactOf(to), through: 'mesh', policy: 0 }, port, Buffer.from(text), 'reply');
    mesh.network.clock.run(200);
  };
  return { mesh, switchOf, heard, listen, send };
}

function trace(network, from, to, group = 0) {
  let result: object;
  network.act(from, (overlay) => overlay.trace(Mesh.contactOf(to), group, (done) => (result = done)));
  network.clock.run(3_100);
  return [result.path, result.mesh].map(({ stops }) => stops.map(({ name }) => name));
}

describe('the switch', () => {
  test('takes a packet to the port that it names, for as long as that is bound', () => {
    const { switchOf, heard, listen, send } = chainOf(names);
    for (const [name, port] of [
      [C, 'time'],
      [D, 'time'],
      [D, 'date'],
    ])
      listen(name, port);
    expect(() => listen(D, 'time')).toThrow('bound already');
    send(A, D, 'time', 'x'.repeat(5_000));
    switchOf(D).unbind('time');
    send(A, D, 'time', 'late');
    expect(heard).toEqual([[D, 'time', nodeId(A), 'reply', 'x'.repeat(5_000)]]);
  });

  test('lets 64 nodes pass a packet on, and no more', () => {
    const all = nodeNames(1, 1, 67);
    const { heard, listen, send } = chainOf(all);
    for (const name of all.slice(-2)) {
      listen(name, 'far');
      send(A, name, 'far', 'hello');
    }
    expect(heard.map(([name]) => name)).toEqual([all[65]]);
  });

  test('has a row for each neighbour, which goes when nothing needs it', () => {
    const { mesh } = chainOf(names);
    const { router } = mesh.network.agents.get(B).overlay;
    const neighbors = () => [...router.neighbors.all()].map(({ endpoint }) => endpoint).sort();
    expect(neighbors()).toEqual([A, C]);
    for (const ends of [`${B} ${C}`, `${C} ${B}`]) mesh.wires.delete(ends);
    for (const ends of [`${B} ${D}`, `${D} ${B}`]) mesh.wires.set(ends, [{ delayMs: 1 }]);
    for (const name of names) mesh.configure(name);
    mesh.network.clock.run(30_000);
    expect([neighbors(), mesh.walk(A, C)]).toEqual([[A, D], 6]);
  });

  test('is not upset by any payload on its own ports, or by any message about a path', () => {
    const network = settled(names, [A, B], { seed: SEED });
    const [rogue, to] = [network.impostor(A), Mesh.contactOf(B)];
    forAll(fc.constantFrom(...Object.values(SwitchPort)), someBytes(120), (port, payload) =>
      rogue.switch.send({ to, through: to, policy: 0 }, port, payload),
    );
    const small = fc.constantFrom(0, 1, 2, 3, ...names.map(nodeId));
    const summary = fc.option(
      fc.record({ depth: fc.nat(5), domain: small, through: fc.array(small, { maxLength: 3 }) }),
      { nil: undefined },
    );
    const vectors = fc.array(fc.record({ id: small, distance: fc.nat(), prefinal: small, summary }));
    forAll(vectors, fc.nat(), (list, serial) => {
      rogue.control.send(to, {
        type: 'vectors',
        policy: 0,
        base: 0,
        serial,
        index: 0,
        count: 1,
        vectors: list,
        withdrawn: [],
      });
      rogue.flush();
      network.run(50);
    });
    network.run(3_000);
    network.expectDelivered(network.stream(A, 100), [B]);
  });
});

describe('the egress', () => {
  test('the queue holds data while the link is full, and lets probes pass', () => {
    const network = settled(names, [A, B, C], { seed: SEED });
    const sent = network.stream(A, 100);
    network.hasRoom = () => false;
    sent.push(...network.stream(A, 150));
    expect(network.received(B)).toHaveLength(20);
    network.hasRoom = () => true;
    network.run(300);
    expect([B, C].map((name) => network.received(name))).toEqual([sent, sent]);

    network.hasRoom = () => false;
    network.events = [];
    const queued = () => network.routerOf(A).neighbors.get(nodeId(B)).queue.bytes;
    network.stream(A, 1_500, { bytes: 1_300 });
    expect([queued() > MAX_QUEUE_BYTES - 1_400, queued() <= MAX_QUEUE_BYTES, network.events]).toEqual([true, true, []]);
    network.hasRoom = () => true;
    network.run(300);
    // What has waited too long is not sent late.
    expect([
      queued(),
      network.agents.get(A).drops.queueFull + network.received(B).length + network.received(C).length,
    ]).toEqual([0, 700]);
    expect(network.received(B).length).toBeLessThan(55);
  });
});

describe('a trace', () => {
  test('shows the way of the data and that of the tables', () => {
    const all = ['r.a.1', 'r.a.2', 'r.b.1', 's.c.1'];
    const { mesh } = chainOf(all);
    expect(trace(mesh.network, all[0], all[2])).toEqual([all.slice(1, 3), all.slice(1, 3)]);
    expect(trace(mesh.network, all[0], all[3])).toEqual([all.slice(1), all.slice(1)]);
    expect(trace(mesh.network, all[0], 's.c.9')).toEqual([[], all.slice(1)]);
  });

  test("follows a group's gateways", () => {
    const all = nodeNames(2, 1, 5);
    const network = settled(all, [all[0], all[5]], { seed: SEED, reserved: 1 });
    const stops = network.hopsOfOne(all[0]).map((hop) => hop.split('>')[1]);
    expect(stops).toHaveLength(3);
    expect([trace(network, all[0], all[5], GROUP)[0], trace(network, all[0], all[5])[0]]).toEqual([stops, [all[5]]]);
  });
});
