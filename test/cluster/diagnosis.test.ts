import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { describeSlowIfAvailable } from '../support/available.ts';
import { iperfReceiver, iperfSender } from '../support/iperf.ts';
import { group, selecting } from '../support/manifests.ts';
import { until } from '../support/until.ts';
import { clusterUnavailable } from './bed/index.ts';
import { useCluster } from './support.ts';
import { type Viewer, viewerOf } from './viewer.ts';

const ADDRESS = '239.1.1.1';
const [READER, SENDER] = [{ reads: 'yes' }, { sends: 'yes' }];
const NEVER_READS = `const s = require('dgram').createSocket({ type: 'udp4', recvBufferSize: 4096 });
  s.bind(5001, () => { s.addMembership('${ADDRESS}'); Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 900_000); });`;

describeSlowIfAvailable('a user with only the role view', clusterUnavailable(), () => {
  const site = useCluster();
  let viewer: Viewer;
  const expectWhy = (pod, pattern) =>
    until(async () => expect(await viewer.plugin(`why ${pod} ticks`)).toMatch(pattern), 90_000);

  beforeAll(async () => {
    await site.install('--set=agent.readProc=true');
    await site.namespaces('feeds', 'shop');
    const stuck = site.pod('feeds/stuck', 1, 'sleep 1', READER);
    Object.assign(stuck.spec.containers[0], {
      image: site.cluster.images.grovecast,
      command: ['/usr/local/bin/node', '-e', NEVER_READS],
    });
    const sending = iperfSender(ADDRESS, '100k', 900);
    await site.cluster.apply([
      group('feeds/ticks', {
        address: ADDRESS,
        ports: [5001],
        sources: selecting(SENDER),
        receivers: selecting(READER),
      }),
      site.pod('feeds/sender', 0, sending, SENDER),
      site.pod('feeds/outsider', 0, sending),
      site.pod('feeds/astray', 0, `${sending} -p 6000`, SENDER),
      site.pod('feeds/sound', 2, iperfReceiver(ADDRESS), READER),
      site.pod('feeds/unlabelled', 1, iperfReceiver(ADDRESS)),
      site.pod('feeds/deaf', 1, `${iperfReceiver(ADDRESS)} -p 6001`, READER),
      stuck,
      site.pod('shop/cart', 1, `${iperfSender('224.2.2.3', '100k', 900)} -p 54327`),
      site.pod('shop/till', 2, `${iperfReceiver('224.2.2.3')} -p 54327`),
      site.pod('shop/idle', 2, 'sleep 900'),
    ]);
    viewer = await viewerOf(site, 'feeds');
    await expectWhy(
      'sound',
      /^[\d,]+ packets of ticks were written into sound in the last \d+ s, from sender to port 5001/,
    );
  });

  test.each([
    ['a receiver selector', 'unlabelled', /its labels do not match the group's spec.receivers.podSelector/],
    [
      'a sender selector',
      'outsider',
      /has dropped \d+ packets.* its labels do not match the spec.sources.podSelector of ticks/,
    ],
    [
      'an unlisted port',
      'astray',
      /has dropped \d+ packets.* they go to port 6000, which the spec.ports of ticks does not list/,
    ],
    ['both at a receiver', 'sound', /(?=[\s\S]*of outsider are refused)[\s\S]*of astray are refused/],
    [
      'a wrong port',
      'deaf',
      /^deaf does not get ticks because no UDP socket in it takes the packets that go to port 5001; it has sockets on 6001/,
    ],
    [
      'a socket that overflows',
      'stuck',
      /^stuck misses some or all of ticks because the buffer of its socket on port 5001 overflows/,
    ],
  ])('finds %s', (_, pod, pattern) => expectWhy(pod, pattern));

  test('finds an undeclared address in a namespace without groups, and its manifest mends that', async () => {
    const shop = await viewerOf(site, 'shop');
    const described = (pod) => shop.kubectl(`describe pod ${pod}`);
    await until(async () => {
      expect(await described('cart')).toMatch(
        /Warning +UndeclaredMulticast .* sends to 224.2.2.3 \(Hazelcast\) on port 54327/,
      );
      expect(await described('till')).toContain('has joined 224.2.2.3 (Hazelcast)');
    }, 60_000);
    expect(await shop.plugin('why till 224.2.2.3')).toContain('no MulticastGroup of namespace shop has that address');
    expect(await shop.plugin('discover')).toMatch(/\n224.2.2.3 +54327 +<undeclared> +Hazelcast +cart +till\n\n/);
    expect(await viewer.plugin('discover')).not.toMatch(/224\.2\.2\.3|cart|till/);

    await site.cluster.apply(parseAllDocuments(await shop.plugin('discover -o yaml')).map((each) => each.toJS()));
    await until(
      async () => expect(await shop.plugin('why till 224.2.2.3')).toMatch(/of hazelcast were written into till/),
      60_000,
    );
    const { items } = await site.get('events --all-namespaces --field-selector=reason=UndeclaredMulticast');
    expect(items.map(({ involvedObject }) => involvedObject.name).sort()).toEqual(['cart', 'till']);
  });

  test('finds a firewalled node', async ({ skip }) => {
    skip(site.cluster.external, "it needs the bed's own cluster");
    const { name } = site.cluster.nodes[2];
    const input = 'table inet firewall { chain c { type filter hook input priority 0; udp dport 7471 drop; }; }';
    await site.cluster.onNode(name, 'nft', ['-f', '-'], { input });
    onTestFinished(() => site.cluster.onNode(name, 'nft', ['delete', 'table', 'inet', 'firewall']));
    await expectWhy('sound', new RegExp(`^sound does not get ticks because .*${name}.* allow UDP port 7471`));
  });
});
