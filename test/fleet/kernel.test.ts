import { expect, onTestFinished, test } from 'vitest';
import { GROVECAST } from '../../fleet/fleet.ts';
import { Space } from '../../fleet/spaces.ts';
import { scratchFolder } from '../support/scratch.ts';
import { describeFleet } from './bed/index.ts';

const programIn = (name: string) => new URL(`bed/${name}.ts`, import.meta.url).pathname;

async function emptyNode() {
  const space = await Space.create();
  onTestFinished(() => space.destroy());
  return space;
}

describeFleet('the kernel', () => {
  test('a list of interfaces is read again if they change meanwhile', { tags: 'guest' }, async () => {
    const node = await emptyNode();
    // Linux 6.1 lists them by a hash of the index, and skips one when an earlier one with the same hash goes.
    const names = Array.from({ length: 120 }, (_, index) => `link${index}`);
    await node.ip(...names.map((name, index) => `link add ${name} index ${256 * (index + 1)} type bridge`));
    const listed = JSON.parse(await node.run(process.execPath, [programIn('change-during-dump'), 'link119']));
    const present = JSON.parse(await node.run('ip', ['-json', 'link'])).map(({ ifname }) => ifname);
    expect(listed.sort()).toEqual(present.sort());
    const again = JSON.parse(await node.run(process.execPath, [programIn('change-during-dump'), 'link0']));
    expect(again.sort()).toEqual(present.filter((name) => name !== 'link0'));
  });

  test('interfaces that are followed by notifications look as a new list of them does', { tags: 'guest' }, async () => {
    const node = await emptyNode();
    const pod = await Space.create(node);
    onTestFinished(() => pod.destroy());
    const changes = [
      'ip link add pods up type bridge',
      'ip link add near type veth peer name far',
      `ip link set far netns ${pod.pid}`,
      'ip link set near up',
      'ip link set near master pods',
      'ip link set near mtu 1300 address 02:00:00:00:00:01',
      'tc qdisc add dev near root tbf rate 1mbit burst 10kb limit 10kb',
      'tc qdisc delete dev near root',
      'ip link set near nomaster',
      'ip link set near down && ip link set near name other master pods',
      'ip link delete pods',
      'ip link delete other',
    ];
    const input = JSON.stringify(changes);
    const steps = JSON.parse(await node.run(process.execPath, [programIn('follow-links')], { input }));
    for (const { change, known, dumped, hasChanged } of steps)
      expect([known, hasChanged], change).toEqual([dumped, true]);
    expect(steps.filter(({ wasDumped }) => wasDumped).map(({ change }) => change)).toEqual(
      [2, 6, 7].map((step) => changes[step]),
    );
    expect(steps[6].known.near).toMatchObject({
      hasQueue: true,
      mtu: 1300,
      bridge: steps[6].known.pods.index,
      peer: {},
    });
  });

  test('fences that are changed by differences end as those installed afresh', { tags: 'guest' }, async () => {
    const node = await emptyNode();
    await node.ip(...[1, 2, 3].map((pair) => `link add near${pair} type veth peer name far${pair}`));
    const steps = JSON.parse(await node.run(process.execPath, [programIn('change-fences'), process.env.SEED ?? '1']));
    for (const { updated, afresh, problem } of steps) expect([updated, problem]).toEqual([afresh, undefined]);
    expect(steps.some(({ updated }) => updated.some(({ set }) => set?.elem?.includes('239.1.1.2')))).toBe(true);
    // Only before the last step does someone else delete the tables, so that they must be replaced whole.
    expect(steps.at(-2).refusals).toBe(0);
  });

  test.each([
    ['calls itself Linux 2.6', ['setarch', '--uname-2.6']],
    ['lacks strict netlink requests', [process.execPath, programIn('refuse-option'), '270', '12']],
    ['lacks PACKET_IGNORE_OUTGOING', [process.execPath, programIn('refuse-option'), '263', '23']],
  ])('an agent names the version that it needs on an imitation of one that %s', async (_name, [command, ...args]) => {
    const agent = [GROVECAST, 'agent', '--node', 'a1', '--nats', 'nats://127.0.0.1:1', '--state-dir', scratchFolder()];
    await expect((await emptyNode()).run(command, [...args, ...agent], { timeoutMs: 60_000 })).rejects.toThrow(
      /exited with 1\n.*the agent needs Linux 4\.20 or later, and this node's kernel \(\d\.\d/,
    );
  });
});
