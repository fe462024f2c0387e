import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parseAllDocuments, stringify } from 'yaml';
import { GROVECAST } from '../../fleet/fleet.ts';
import { overlayFleet, peerSecret } from '../support/manifests.ts';
import { KEY } from '../support/operators.ts';
import { scratchFolder } from '../support/scratch.ts';

const INVITATION = `grovecastInvitation: 1
from: east
to: west
endpoints: [gw.example]
sharedRange: 239.200.0.0/16
key: ${KEY}
`;

function run(line: string, files = {}) {
  const cwd = scratchFolder();
  for (const [name, text] of Object.entries({ 'fleet.yaml': '', ...files })) writeFileSync(join(cwd, name), text);
  const flags = line.startsWith('peer') ? ['--fleet', 'fleet.yaml'] : [];
  const result = spawnSync(GROVECAST, [...line.split(' '), ...flags], { cwd, encoding: 'utf8' });
  return {
    ...result,
    cwd,
    objects: parseAllDocuments(result.stdout, { version: '1.1' }).map((document) => document.toJS()),
  };
}

test('invite keeps all that the fleet has, and accept prints the other half with the same key', () => {
  const fleet = overlayFleet('default', {
    mtu: 9000,
    peering: { name: 'east', port: 9000 },
    peers: [{ name: 'north', transit: true }],
  });
  fleet.metadata = { name: 'default', annotations: { owner: 'platform' } };
  const invited = run(
    'peer invite west --endpoint gw.example --peer-endpoint [2001:db8::1] --node-selector gateway=on',
    { 'fleet.yaml': stringify(fleet) },
  );
  const [secret, printed] = invited.objects;
  expect(printed).toEqual({
    ...fleet,
    spec: {
      mtu: 9000,
      peering: { name: 'east', port: 9000, nodeSelector: { gateway: 'on' } },
      peers: [...fleet.spec.peers, { name: 'west', endpoints: ['[2001:db8::1]'] }],
    },
  });
  const path = join(invited.cwd, 'invitation-west.yaml');
  expect([statSync(path).mode & 0o777, invited.stderr.includes(secret.stringData.key)]).toEqual([0o600, false]);
  expect(run('peer accept in --operator-namespace ours', { in: readFileSync(path) }).objects).toMatchObject([
    { metadata: { name: 'grovecast-peer-east', namespace: 'ours' }, stringData: secret.stringData },
    { spec: { peering: { name: 'west' }, peers: [{ name: 'east', endpoints: ['gw.example:9000'] }] } },
  ]);
});

test('an invitation of version 1 is read as Windows saves it, and changes only the key and endpoints of a known peer', () => {
  const peer = { name: 'east', secret: 'chosen', namespaces: ['feeds'], endpoints: ['old.example'] };
  const { objects, stderr } = run('peer accept in', {
    in: Buffer.from(`\ufeff${INVITATION.replaceAll('\n', '\r\n')}`, 'utf16le'),
    'fleet.yaml': stringify(overlayFleet('default', { peering: { name: 'west' }, peers: [peer] })),
  });
  expect(objects).toMatchObject([
    { metadata: { name: 'chosen' }, stringData: { key: KEY } },
    { spec: { peering: { sharedRange: '239.193.0.0/16' }, peers: [{ ...peer, endpoints: ['gw.example'] }] } },
  ]);
  expect(stderr).toMatch(/east claims addresses in 239.200.0.0\/16[\s\S]*is a peer already/);
});

const named = { 'fleet.yaml': stringify(overlayFleet('default', { peering: { name: 'north' } })) };
test.each([
  ['peer invite west --endpoint a', {}, 'pass --name'],
  ['peer invite west --name east', {}, 'one cluster must be able to call the other'],
  ['peer invite West --name east --endpoint a', {}, '"West" must be lower-case'],
  ['peer invite west --name west --endpoint a', {}, 'must differ from theirs'],
  ['peer invite west --name east --endpoint https://a', {}, 'must be a host with or without a port'],
  ['peer invite west --name east --endpoint a:70000', {}, 'must be a host with or without a port'],
  ['peer invite west --name east --endpoint a', named, 'this cluster is named north'],
  ['peer invite west --name east --endpoint a --out kept', { kept: 'x' }, 'cannot write kept: it exists'],
  [
    'peer invite west --name east --endpoint a',
    { 'fleet.yaml': stringify(overlayFleet('default', { mut: 1 })) },
    'spec.mut: unknown field',
  ],
  ['peer accept in', { in: INVITATION, ...named }, 'is for the cluster west, and this one is north'],
  ['peer accept in', { in: INVITATION.slice(0, -4) }, 'key: must be 32 bytes'],
  ['peer accept in', { in: INVITATION.replace(': 1', ': 2') }, 'use the release of grovecast that made it'],
  ['peer accept in', { in: `${INVITATION}  x: y` }, 'not valid YAML'],
  ['peer accept in', { in: 'hello' }, 'holds no invitation'],
  ['validate -f in', { in: stringify(peerSecret('east', KEY.slice(1))) }, 'stringData.key: must be 32 bytes'],
])('%s fails with its cause, and shows and writes nothing (%#)', (line, files, cause) => {
  const { status, stdout, stderr, cwd } = run(line, files);
  expect({ status, stdout, stderr }).toEqual({ status: 1, stdout: '', stderr: expect.stringContaining(cause) });
  expect([stderr.includes(KEY.slice(1, 20)), existsSync(join(cwd, 'invitation-west.yaml'))]).toEqual([false, false]);
});
