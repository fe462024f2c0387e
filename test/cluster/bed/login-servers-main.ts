/**
 * Two servers for the kubeconfig tests, on the control plane's loopback. One puts TLS in front of the HTTP proxy. The other is an
 * OpenID issuer that takes each refresh token once, and gives the token in its last argument.
 */
import { readFileSync } from 'node:fs';
import { createServer as createHttpsServer } from 'node:https';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { createServer } from 'node:tls';

const [certificate, key, proxyPort, tlsProxyPort, issuerPort, idToken] = process.argv.slice(2);
const tls = { cert: readFileSync(certificate), key: readFileSync(key) };

createServer(tls, (client) => {
  const proxy = connect(Number(proxyPort), '127.0.0.1').on('error', () => client.destroy());
  client.on('error', () => proxy.destroy());
  client.pipe(proxy).pipe(client);
}).listen(Number(tlsProxyPort), '127.0.0.1');

const spent = new Set();
createHttpsServer(tls, async (request, response) => {
  const answer = (status, body) =>
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  if (request.method === 'GET') return answer(200, { token_endpoint: `https://127.0.0.1:${issuerPort}/token` });
  const form = new URLSearchParams(await text(request));
  const old = form.get('refresh_token');
  if (form.get('client_secret') !== 'secret') return answer(401, { error: 'invalid_client' });
  if (spent.has(old)) return answer(400, { error: 'invalid_grant' });
  spent.add(old);
  return answer(200, { access_token: 'unused', token_type: 'Bearer', id_token: idToken, refresh_token: `${old}-next` });
}).listen(Number(issuerPort), '127.0.0.1');
