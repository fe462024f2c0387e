import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer as createHttpsServer } from 'node:https';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { ensurePrograms } from '../../fleet/tools.ts';
import { CredentialCache } from '../../operator/kubeconfig/credentials.ts';
import { findApiServer } from '../../operator/kubeconfig/kubeconfig.ts';
import { proxyFromEnvironment } from '../../operator/kubeconfig/proxy.ts';
import { HttpTransport } from '../../operator/kubeconfig/transport.ts';
import { makeAuthority, makeCertificate } from '../support/certificates.ts';
import { scratchFolder } from '../support/scratch.ts';

// test/cluster/kubeconfig.test.ts compares with kubectl. Here is what needs no cluster, or cannot be seen from a command.

afterEach(() => {
  vi.useRealTimers();
  vi.unstubAllEnvs();
});

const kubeconfig = (server: string, user = {}) =>
  JSON.stringify({
    'current-context': 'one',
    contexts: [{ name: 'one', context: { cluster: 'one', user: 'one' } }],
    clusters: [{ name: 'one', cluster: { server } }],
    users: [{ name: 'one', user }],
  });

test('the first of several kubeconfigs wins, and a tokenFile is read again after a minute', async () => {
  const folder = scratchFolder();
  const files = {
    a: kubeconfig('https://a.test/', { tokenFile: 'token' }),
    b: kubeconfig('https://b.test'),
    token: 'old\n',
  };
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
  vi.stubEnv('KUBECONFIG', ['missing', 'a', 'b'].map((name) => join(folder, name)).join(':'));
  vi.useFakeTimers();
  const { url, credentials } = findApiServer({});
  expect([url, (await credentials.get()).authorization]).toEqual(['https://a.test', 'Bearer old']);
  writeFileSync(join(folder, 'token'), 'new');
  vi.advanceTimersByTime(60_000);
  expect((await credentials.get()).authorization).toBe('Bearer new');
});

test('a server without TLS is sent no credentials', async () => {
  const file = join(scratchFolder(), 'config');
  writeFileSync(file, kubeconfig('plain.test:8080', { token: 'secret' }));
  const { url, credentials } = findApiServer({ kubeconfig: file });
  expect([url, await credentials.get()]).toEqual(['http://plain.test:8080', {}]);
});

test('requests share one login until it expires or is refused, and a failure is soon tried again', async () => {
  vi.useFakeTimers();
  const obtain = vi.fn(async () => ({ expiresAtMs: Date.now() + 1_000 }));
  const cache = new CredentialCache(obtain);
  const [first] = await Promise.all([cache.get(), cache.get()]);
  cache.refused(first);
  await cache.get();
  cache.refused(first);
  await cache.get();
  expect(obtain).toHaveBeenCalledTimes(2);
  vi.advanceTimersByTime(1_000);
  obtain.mockRejectedValueOnce(new Error('no network'));
  for (const _ of [1, 2]) await expect(cache.get()).rejects.toThrow('no network');
  vi.advanceTimersByTime(2_000);
  await cache.get();
  expect(obtain).toHaveBeenCalledTimes(4);
});

test.each([
  ['api.example.test', 'example.test', false],
  ['example.test', 'EXAMPLE.test', false],
  ['badexample.test', 'example.test', true],
  ['api.example.test', '*.example.test', false],
  ['example.test', '.example.test', true],
  ['example.test', 'example.test:443', false],
  ['example.test:6443', 'example.test:443', true],
  ['example.test', ',', true],
  ['example.test', '*', false],
  ['192.0.2.1', '2.1', true],
  ['192.0.2.1', '192.0.2.0/99', true],
  ['[2001:db8::1]', '2001:db8::/32', false],
  ['[2001:db8::1]', '[2001:db8:0::1]:443', false],
  ['[2001:db8::1]', '192.0.2.0/24', true],
  ['[::1]', '', false],
  ['localhost', '', false],
])('that %s is proxied with NO_PROXY=%s is %s', (host, NO_PROXY, isProxied) => {
  const proxy = proxyFromEnvironment(new URL(`https://${host}`), { HTTPS_PROXY: 'proxy.test:3128', NO_PROXY });
  expect(proxy?.href).toBe(isProxied ? 'http://proxy.test:3128/' : undefined);
});

/** Accepts connections, says `greeting` to each, and then nothing. */
async function silentServer(greeting = '') {
  const server = createServer((socket) =>
    socket
      .on('error', () => undefined)
      .resume()
      .write(greeting),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return `127.0.0.1:${server.address().port}`;
}

const GET = { method: 'GET', headers: {}, timeoutMs: 200 };

test.each([undefined, 'http', 'https', 'socks5'])(
  'the deadline holds for a silent server, or proxy of the kind %s',
  async (scheme) => {
    const host = await silentServer();
    const transport = new HttpTransport({ proxy: scheme && new URL(`${scheme}://${host}`) });
    await expect(transport.send(new URL(`https://${host}`), GET)).rejects.toThrow('no answer within 0.2 s');
  },
);

test('the deadline and a signal also end a response that has begun', async () => {
  const url = new URL(`http://${await silentServer('HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf')}`);
  await expect(new HttpTransport({}).send(url, GET).then(text)).rejects.toThrow('no answer within 0.2 s');
  const stopping = new AbortController();
  const reading = text(await new HttpTransport({}).send(url, { ...GET, timeoutMs: 60_000, signal: stopping.signal }));
  stopping.abort(new Error('stopping'));
  await expect(reading).rejects.toThrow('stopping');
});

test('an authority that has been rotated is trusted within a minute, also if it is an intermediate', async () => {
  await ensurePrograms({ openssl: 'openssl' }, console.log);
  const folder = scratchFolder();
  const old = await makeAuthority(folder, 'old');
  const next = await makeAuthority(folder, 'next', await makeAuthority(folder, 'root'));
  const { certificate, key } = await makeCertificate(folder, 'server', next, ['subjectAltName=IP:127.0.0.1']);
  const server = createHttpsServer({ cert: readFileSync(certificate), key: readFileSync(key) }, (_, response) =>
    response.end('hello'),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  vi.useFakeTimers({ toFake: ['Date'] });
  let trusted = old;
  const transport = new HttpTransport({ authority: () => readFileSync(trusted.certificate, 'utf8') });
  const get = () =>
    transport.send(new URL(`https://127.0.0.1:${server.address().port}`), { ...GET, timeoutMs: 30_000 });
  await expect(get()).rejects.toThrow('issuer certificate');
  trusted = next;
  vi.advanceTimersByTime(60_000);
  expect(await text(await get())).toBe('hello');
});
