import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { stringify } from 'yaml';
import { GROVECAST } from '../../fleet/fleet.ts';
import { ensurePrograms } from '../../fleet/tools.ts';
import { describeSlowIfAvailable } from '../support/available.ts';
import { makeAuthority, makeCertificate } from '../support/certificates.ts';
import { until } from '../support/until.ts';
import { controlPlaneUnavailable, progress, startControlPlane } from './bed/index.ts';
import { CONTROL_ADDRESS } from './bed/network.ts';
import { useCluster } from './support.ts';

const SERVER = `https://${CONTROL_ADDRESS}:6443`;
/** To a client that asks for this name, the API server shows a certificate that an intermediate authority has signed. */
const OTHER_NAME = 'api.example.test';
/** All on the loopback of the control plane's own network namespace. Nothing listens on the first. */
const [CLOSED, PROXY, TLS_PROXY, SOCKS, ISSUER] = [3127, 3128, 3129, 1080, 8443];
const PROXY_URL = `http://user:pass@127.0.0.1:${PROXY}`;
const DEAD_PROXY = `http://127.0.0.1:${CLOSED}`;
const NO_PROXIES = Object.fromEntries(
  ['HTTP_PROXY', 'HTTPS_PROXY', 'NO_PROXY']
    .flatMap((name) => [name, name.toLowerCase()])
    .map((name) => [name, undefined]),
);
const V1 = 'client.authentication.k8s.io/v1';

/** The users have no rights, so the API server's refusal says whom it took them for, and which namespace they asked about. */
const IDENTITY = /User "(?:system:serviceaccount:default:)?([^"]+)" cannot list .* in the namespace "([^"]+)"/;

describeSlowIfAvailable('a kubeconfig, read by kubectl and by the plugin', controlPlaneUnavailable(), () => {
  let folder: string;
  const path = (name: string) => join(folder, name);
  const read = (name: string) => readFileSync(path(name), 'utf8');
  const write = (name: string, content: string | object) => {
    mkdirSync(dirname(path(name)), { recursive: true });
    writeFileSync(path(name), typeof content === 'string' ? content : stringify(content), { mode: 0o700 });
    return path(name);
  };
  const site = useCluster({}, async () => {
    await ensurePrograms(
      { openssl: 'openssl', tinyproxy: 'tinyproxy-bin', microsocks: 'microsocks', script: 'bsdutils' },
      progress,
    );
    folder = mkdtempSync(join(tmpdir(), 'grovecast-test-'));
    const intermediate = await makeAuthority(folder, 'intermediate', await makeAuthority(folder, 'root'));
    const { certificate, key } = await makeCertificate(folder, 'server', intermediate, [
      `subjectAltName=DNS:${OTHER_NAME},IP:127.0.0.1`,
    ]);
    return startControlPlane({ extraFlags: [`--tls-sni-cert-key=${certificate},${key}:${OTHER_NAME}`] });
  });
  afterAll(() => rmSync(folder, { recursive: true, force: true }));

  const tokens = { alice: '', bob: '', admin: '' };
  beforeAll(async () => {
    const admin = JSON.parse(readFileSync(site.cluster.kubeconfig, 'utf8'));
    write('ca.crt', readFileSync(admin.clusters[0].cluster['certificate-authority'], 'utf8'));
    tokens.admin = admin.users[0].user.token;
    for (const name of ['alice', 'bob']) {
      await until(() => site.kubectl(`create serviceaccount ${name}`));
      tokens[name] = (await site.kubectl(`create token ${name}`)).trim();
      write(`${name}.token`, `${tokens[name]}\n`);
    }
    const carol = await site.cluster.clientCertificate('carol');
    write('carol.crt', readFileSync(carol.certificate, 'utf8'));
    write('carol.key', readFileSync(carol.key, 'utf8'));

    const settings = write(
      'tinyproxy.conf',
      `Port ${PROXY}\nListen 127.0.0.1\nBasicAuth user pass\nLogLevel Critical\n`,
    );
    site.cluster.spawn('tinyproxy', ['-d', '-c', settings]);
    site.cluster.spawn('microsocks', `-i 127.0.0.1 -p ${SOCKS} -u user -P pass`.split(' '));
    const servers = new URL('bed/login-servers-main.ts', import.meta.url).pathname;
    const ports = [PROXY, TLS_PROXY, ISSUER].map(String);
    site.cluster.spawn(process.execPath, [servers, path('server.crt'), path('server.key'), ...ports, tokens.bob]);
    await until(async () => {
      const listening = await site.cluster.run('ss', ['-Hltn']);
      for (const port of [PROXY, TLS_PROXY, SOCKS, ISSUER]) expect(listening).toContain(`:${port} `);
    });
  });

  /** A whole kubeconfig, in which cluster, user and context all have that name. */
  const config = ({ name = 'one', cluster = {}, user = { token: tokens.alice }, namespace = undefined } = {}) => ({
    apiVersion: 'v1',
    kind: 'Config',
    clusters: [{ name, cluster: { server: SERVER, 'certificate-authority': path('ca.crt'), ...cluster } }],
    users: [{ name, user }],
    contexts: [{ name, context: { cluster: name, user: name, namespace } }],
    'current-context': name,
  });
  const base64 = (name: string) => btoa(read(name));

  /** Runs both with the same files, and returns all that each has printed. `between` is called after each. */
  async function both({ env = {}, flags = [], terminal = false, between = () => undefined }) {
    const outputs = [];
    for (const command of [
      [site.cluster.kubectlPath, 'get', 'pods', ...flags],
      [GROVECAST, 'tree', 'ticks', ...flags],
    ]) {
      const [program, ...args] = terminal ? ['script', '-qec', command.join(' '), '/dev/null'] : command;
      const options = {
        cwd: folder,
        env: { ...NO_PROXIES, HOME: path('home'), KUBECONFIG: 'config', ...env },
        input: terminal ? 'typed\n' : '',
      };
      outputs.push(await site.cluster.run(program, args, options).catch(({ message }) => message));
      between();
    }
    return outputs;
  }

  /** `expected` is "USER in NAMESPACE". A pattern means that both fail, and is what the plugin says. */
  async function expectBoth(expected: string | RegExp, options = {}) {
    const outputs = await both(options);
    const identities = outputs.map((output) => IDENTITY.exec(output)?.slice(1).join(' in '));
    const identity = typeof expected === 'string' ? expected : undefined;
    expect(identities, outputs.join('\n')).toEqual([identity, identity]);
    if (!identity) expect(outputs[1]).toMatch(expected);
    expect(outputs[1]).not.toMatch(/\n +at /);
    for (const token of Object.values(tokens)) expect(outputs[1]).not.toContain(token);
  }

  const expectWith = (parts, expected: string | RegExp, options = {}) => {
    write('config', config(parts));
    return expectBoth(expected, options);
  };

  describe('in several files', () => {
    const among = (files: string, ...flags: string[]) => ({ env: { KUBECONFIG: files }, flags });
    beforeAll(() => {
      write('a', config({ name: 'a', namespace: 'first' }));
      write('b', config({ name: 'b', user: { token: tokens.bob }, namespace: 'second' }));
    });

    test('the first current context wins, and --context reaches into any file', async () => {
      await expectBoth('alice in first', among('a:b'));
      await expectBoth('bob in second', among('b:a'));
      await expectBoth('bob in second', among('a:b', '--context=b'));
      await expectBoth(/has no context c/, among('a:b', '--context=c'));
    });

    test('of a name in two files the first wins whole, and twice in one file it is an error', async () => {
      const twin = config({ name: 'a', cluster: { 'proxy-url': DEAD_PROXY }, user: { tokenFile: 'bob.token' } });
      write('twin', twin);
      await expectBoth('alice in first', among('a:twin'));
      await expectBoth(/ECONNREFUSED/, among('twin:a'));
      write('twice', { ...config(), users: [...config().users, ...config().users] });
      await expectBoth(/twice: users\[1\].name: one is there twice/, among('twice'));
    });

    test('missing, empty and repeated files are passed over, but not a damaged one or a missing --kubeconfig', async () => {
      write('empty', '');
      await expectBoth('bob in second', among(':missing:empty:b:b:a:'));
      await expectBoth(/no file of KUBECONFIG=missing exists/, among('missing'));
      write('damaged', `users: [{token: ${tokens.bob}\nkind: Config`);
      await expectBoth(/the kubeconfig damaged: line \d is not YAML/, among('a:damaged'));
      await expectBoth(/cannot read the kubeconfig missing/, among('a', '--kubeconfig=missing'));
    });

    test('--kubeconfig goes before KUBECONFIG, and that before the home folder', async () => {
      write('home/.kube/config', config({ namespace: 'home' }));
      await expectBoth('bob in second', among('a', '--kubeconfig=b'));
      await expectBoth('alice in home', among(''));
    });

    test('a context may take its parts from other files, whose paths are relative to each', async () => {
      const { clusters, users, ...rest } = config({
        cluster: { 'certificate-authority': '../ca.crt' },
        user: { 'client-certificate': '../../carol.crt', 'client-key': '../../carol.key' },
      });
      write('parts/clusters', { clusters });
      write('parts/deeper/users', { users });
      write('contexts', rest);
      await expectBoth('carol in default', among('parts/clusters:parts/deeper/users:contexts'));
    });

    test('anchors, nulls, unknown fields and the booleans of YAML 1.1 are read', async () => {
      write(
        'config',
        `base: &base {server: "${SERVER}/", insecure-skip-tls-verify: yes}
clusters: [{name: one, cluster: {<<: *base, extensions: null}}]
users: [{name: one, user: {tokenFile: alice.token, exec: null}}, {name: unused, user: null}]
contexts: [{name: one, context: {cluster: one, user: one, namespace: ""}}]
current-context: one`,
      );
      await expectBoth('alice in default');
    });
  });

  describe("with a user's credentials", () => {
    test('tokenFile goes before token, unless it cannot be read', async () => {
      await expectWith({ user: { tokenFile: 'bob.token' } }, 'bob in default');
      await expectWith({ user: { tokenFile: 'bob.token', token: tokens.alice } }, 'bob in default');
      await expectWith({ user: { tokenFile: 'missing', token: tokens.alice } }, 'alice in default');
      await expectWith({ user: { tokenFile: 'missing' } }, /cannot read the tokenFile: ENOENT/);
    });

    test('a certificate may be inline, and contradictions are refused', async () => {
      const inline = { 'client-certificate-data': base64('carol.crt'), 'client-key-data': base64('carol.key') };
      await expectWith({ user: inline }, 'carol in default');
      await expectWith({ user: { ...inline, 'client-key': 'carol.key' } }, /both client-key and client-key-data/);
      await expectWith({ user: { 'client-certificate': 'carol.crt' } }, /but no client-key/);
      await expectWith({ user: { 'client-certificate': 'carol.crt', 'client-key': 'server.key' } }, /and its key/);
      await expectWith({ user: { token: tokens.alice, username: 'alice' } }, /both a token and a username/);
    });

    test('it impersonates, and --as replaces only the name', async () => {
      const groups = {
        'as-groups': ['traders', 'zürich'],
        'as-uid': '7',
        'as-user-extra': { 'example.test/desk': ['a', 'b'] },
      };
      await expectWith({ user: { token: tokens.admin, as: 'dave', ...groups } }, 'dave in default');
      await expectBoth('erin in default', { flags: ['--as=erin'] });
      const env = { ...NO_PROXIES, KUBECONFIG: path('config') };
      const review = `
        import { KubeClient } from '${new URL('../../dist/operator/kube/client.js', import.meta.url)}';
        const path = '/apis/authentication.k8s.io/v1/selfsubjectreviews';
        console.log(JSON.stringify(await new KubeClient({}).call('POST', path, { body: {} })));`;
      const ours = JSON.parse(await site.cluster.run(process.execPath, ['--input-type=module', '-e', review], { env }));
      const theirs = JSON.parse(await site.cluster.kubectl(['auth', 'whoami', '-o', 'json'], { env }));
      expect(ours.status).toEqual(theirs.status);
      expect(ours.status.userInfo).toMatchObject({ uid: '7', extra: groups['as-user-extra'] });
      await expectWith({ user: { token: tokens.admin, ...groups } }, /which need as/);
    });

    test('the auth-provider oidc renews its token, and stores the new ones for the other program', async () => {
      const issuer = {
        'idp-issuer-url': `https://127.0.0.1:${ISSUER}`,
        'idp-certificate-authority': path('intermediate.crt'),
      };
      const oidc = (more) => ({
        user: {
          'auth-provider': {
            name: 'oidc',
            config: { ...issuer, 'client-id': 'cli', 'client-secret': 'secret', ...more },
          },
        },
      });
      await expectWith(oidc({ 'id-token': tokens.alice }), 'alice in default');
      const stored = [];
      const between = () => {
        stored.push(read('config'));
        if (stored.length === 1) write('config', config(oidc({ 'refresh-token': 'second' })));
      };
      await expectWith(oidc({ 'refresh-token': 'first' }), 'bob in default', { between });
      expect(stored).toEqual([expect.stringContaining('first-next'), expect.stringContaining('second-next')]);
      await expectBoth('bob in default');
      await expectWith(oidc({ 'refresh-token': 'first' }), /cannot renew the id-token .* invalid_grant/);
      await expectWith({ user: { 'auth-provider': { name: 'gcp' } } }, /no longer has the auth-provider gcp/);
    });
  });

  describe('with a credential plugin', () => {
    /** It notes what it was given. `script` may do more. */
    const plugin = (
      settings = {},
      { status = { token: tokens.bob }, script = '', apiVersion = settings.apiVersion ?? V1 } = {},
    ) => {
      write('calls', '');
      write(
        'bin/login',
        `#!/bin/sh
        [ -t 0 ] && read -r line
        echo "{\\"info\\": $KUBERNETES_EXEC_INFO, \\"args\\": \\"$*\\", \\"env\\": \\"$REGION\\", \\"input\\": \\"$line\\"}" >>${path('calls')}
        ${script}
        echo '${JSON.stringify({ apiVersion, kind: 'ExecCredential', status })}'`,
      );
      return { exec: { apiVersion: V1, command: 'bin/login', interactiveMode: 'IfAvailable', ...settings } };
    };
    /** Each program must have run it once, and told it the same. Returns that. */
    const theCall = () => {
      const calls = JSON.parse(`[${read('calls').replaceAll('}\n{', '},{')}]`);
      expect(calls).toEqual([calls[0], calls[0]]);
      return calls[0];
    };

    test('it gets its arguments, its variables and KUBERNETES_EXEC_INFO', async () => {
      await expectWith(
        { user: plugin({ args: ['get', 'token'], env: [{ name: 'REGION', value: 'north' }] }) },
        'bob in default',
      );
      const info = { kind: 'ExecCredential', apiVersion: V1, spec: { interactive: false } };
      expect(theCall()).toEqual({ info, args: 'get token', env: 'north', input: '' });
    });

    test('provideClusterInfo tells it of the cluster', async () => {
      const extensions = [{ name: 'client.authentication.k8s.io/exec', extension: { audience: 'ours' } }];
      const cluster = {
        extensions,
        'proxy-url': PROXY_URL,
        'tls-server-name': 'kubernetes',
        'disable-compression': true,
      };
      await expectWith({ cluster, user: plugin({ provideClusterInfo: true }) }, 'bob in default');
      expect(theCall().info.spec.cluster).toMatchObject({ server: SERVER, config: { audience: 'ours' } });
      await expectWith({ user: plugin({ provideClusterInfo: true }) }, 'bob in default');
      expect(theCall().info.spec.cluster['certificate-authority-data']).toBe(base64('ca.crt'));
    });

    test.each([
      [{ interactiveMode: 'IfAvailable' }, true],
      [{ interactiveMode: 'Always' }, true],
      [{ interactiveMode: 'Never' }, false],
      [{ interactiveMode: undefined, apiVersion: `${V1}beta1` }, true],
    ])('with %j, that it gets the terminal is %s', async (settings, interactive) => {
      await expectWith({ user: plugin(settings) }, 'bob in default', { terminal: true });
      expect(theCall()).toMatchObject({ info: { spec: { interactive } }, input: interactive ? 'typed' : '' });
    });

    test('it may talk to the user, take longer than a request may, and give a certificate', async () => {
      const status = { clientCertificateData: read('carol.crt'), clientKeyData: read('carol.key') };
      write('credential', JSON.stringify({ apiVersion: V1, kind: 'ExecCredential', status }));
      const user = plugin({}, { script: `echo 'Open your browser' >&2; sleep 6; exec cat ${path('credential')}` });
      write('config', config({ user }));
      for (const output of await both({})) expect(output).toMatch(/Open your browser[\s\S]*User "carol"/);
    });

    test('it is found on the PATH or beside the kubeconfig, and is not run for a user who has a token', async () => {
      const env = { PATH: `${path('bin')}:${process.env.PATH}` };
      await expectWith({ user: plugin({ command: 'login' }) }, 'bob in default', { env });
      write('elsewhere/config', config({ user: plugin({ command: '../bin/login' }) }));
      await expectBoth('bob in default', { env: { KUBECONFIG: 'elsewhere/config' } });
      await expectWith({ user: { ...plugin(), token: tokens.alice } }, 'alice in default');
      expect(read('calls')).toBe('');
    });

    test.each([
      [{ interactiveMode: 'Always' }, {}, /standard input is no terminal/],
      [{ interactiveMode: undefined }, {}, /needs an interactiveMode/],
      [{ apiVersion: `${V1}alpha1` }, {}, /needs the apiVersion/],
      [
        { command: 'no-such-login', installHint: 'Ask your administrator' },
        {},
        /not installed\nAsk your administrator/,
      ],
      [{}, { script: 'exit 3' }, /failed with exit code 3/],
      [{}, { script: 'exec echo hello' }, /printed no ExecCredential/],
      [{}, { apiVersion: `${V1}beta1` }, /answered with the apiVersion/],
      [{}, { status: {} }, /must give a token/],
    ])('%j with %j fails', (settings, behaviour, cause) => expectWith({ user: plugin(settings, behaviour) }, cause));

    test("the kuberc's policy decides whether it may run", async () => {
      const under = (policy) => ({
        env: {
          KUBERC: write('kuberc', { apiVersion: 'kubectl.config.k8s.io/v1beta1', kind: 'Preference', ...policy }),
        },
      });
      const allowing = (command) =>
        under({ credentialPluginPolicy: 'Allowlist', credentialPluginAllowlist: [{ command }] });
      await expectWith({ user: plugin() }, /does not allow/, under({ credentialPluginPolicy: 'DenyAll' }));
      await expectBoth(/does not allow/, allowing('another'));
      expect(read('calls')).toBe('');
      await expectBoth('bob in default', allowing(path('bin/login')));
    });
  });

  describe("with a cluster's certificate", () => {
    const trusting = (authority: string) => ({ 'tls-server-name': OTHER_NAME, 'certificate-authority': authority });

    test('an intermediate authority is enough, and so is the certificate itself', async () => {
      await expectWith({ cluster: trusting('intermediate.crt') }, 'alice in default');
      await expectWith({ cluster: trusting('server.crt') }, 'alice in default');
      const inline = { ...trusting(undefined), 'certificate-authority-data': base64('intermediate.crt') };
      await expectWith({ cluster: inline }, 'alice in default');
    });

    test('the operator accepts an intermediate too', async () => {
      const file = write('config', config({ cluster: trusting('intermediate.crt'), user: { token: tokens.admin } }));
      const args = ['operator', '--kubeconfig', file, '--nats', `127.0.0.1:${CLOSED}`];
      const operator = site.cluster.spawn(GROVECAST, args);
      onTestFinished(() => void operator.kill('SIGKILL'));
      await until(() => site.get('secret grovecast-keys'), 60_000);
    });

    test('another authority or another name is refused', async () => {
      await expectWith({ cluster: trusting('ca.crt') }, /cannot reach the API server .* certificate/);
      await expectWith({ cluster: { 'certificate-authority': 'intermediate.crt' } }, /cannot reach .* certificate/);
      await expectWith({ cluster: { 'tls-server-name': 'wrong.example.test' } }, /does not match/);
      await expectWith({ cluster: { 'tls-server-name': '192.0.2.1' } }, /does not match/);
      await expectWith({ cluster: { 'certificate-authority': 'alice.token' } }, /holds no certificate/);
      await expectWith({ cluster: { 'insecure-skip-tls-verify': true } }, /both a certificate-authority and insecure/);
    });

    test("without an authority, the system's are trusted", async () => {
      await expectWith({ cluster: trusting(undefined) }, /cannot reach .* certificate/);
      await expectBoth('alice in default', { env: { SSL_CERT_FILE: path('intermediate.crt') } });
    });
  });

  describe('through a proxy', () => {
    test.each([
      [{ HTTPS_PROXY: PROXY_URL }, 'alice in default'],
      [{ HTTPS_PROXY: PROXY_URL.replace('pass', 'wrong') }, /the tunnel was refused with 40\d/],
      [{ HTTPS_PROXY: PROXY_URL.replace('http://', ''), https_proxy: DEAD_PROXY }, 'alice in default'],
      [{ https_proxy: DEAD_PROXY }, /through the proxy 127.0.0.1:3127/],
      [{ HTTP_PROXY: DEAD_PROXY }, 'alice in default'],
      [{ HTTPS_PROXY: DEAD_PROXY, NO_PROXY: 'example.test, 10.99.0.0/16' }, 'alice in default'],
      [{ HTTPS_PROXY: DEAD_PROXY, no_proxy: `${CONTROL_ADDRESS}:6443` }, 'alice in default'],
      [{ HTTPS_PROXY: DEAD_PROXY, NO_PROXY: `${CONTROL_ADDRESS}:443,10.98.0.0/16` }, /through the proxy/],
      [{ HTTPS_PROXY: `socks5://user:pass@127.0.0.1:${SOCKS}` }, 'alice in default'],
      [{ HTTPS_PROXY: `socks5://user:wrong@127.0.0.1:${SOCKS}` }, /through the proxy/],
    ])('%j gives %s', (env, expected) => expectWith({}, expected, { env }));

    test('loopback is exempt from the variables', async () => {
      const cluster = { server: 'https://127.0.0.1:6443', 'tls-server-name': 'kubernetes' };
      await expectWith({ cluster }, 'alice in default', { env: { HTTPS_PROXY: DEAD_PROXY } });
    });

    test('proxy-url goes before the variables, and may have TLS itself', async () => {
      await expectWith({ cluster: { 'proxy-url': PROXY_URL } }, 'alice in default', {
        env: { HTTPS_PROXY: DEAD_PROXY },
      });
      await expectWith({ cluster: { 'proxy-url': DEAD_PROXY } }, /through the proxy/, { env: { NO_PROXY: '*' } });
      await expectWith({ cluster: { 'proxy-url': 'ftp://127.0.0.1' } }, /proxy-url must be a URL/);
      const cluster = { 'tls-server-name': OTHER_NAME, 'certificate-authority': 'intermediate.crt' };
      await expectWith(
        { cluster: { ...cluster, 'proxy-url': `https://user:pass@127.0.0.1:${TLS_PROXY}` } },
        'alice in default',
      );
    });

    test('a server without TLS, such as kubectl proxy, may have a path, and needs no credentials', async () => {
      const env = { ...NO_PROXIES, KUBECONFIG: write('bob', config({ user: { token: tokens.bob } })) };
      const proxy = site.cluster.spawn(site.cluster.kubectlPath, ['proxy', '--port=8001', '--api-prefix=/cluster/'], {
        env,
      });
      onTestFinished(() => void proxy.kill());
      await until(async () => expect(await site.cluster.run('ss', ['-Hltn'])).toContain(':8001 '));
      const [server, user] = ['http://127.0.0.1:8001/cluster', { tokenFile: 'missing' }];
      await expectWith({ cluster: { server }, user }, 'bob in default');
      await expectWith({ cluster: { server, 'proxy-url': PROXY_URL }, user }, 'bob in default');
    });
  });
});
