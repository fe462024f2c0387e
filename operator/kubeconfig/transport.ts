import { once } from 'node:events';
import { type IncomingMessage, type OutgoingHttpHeaders, request } from 'node:http';
import { connect, isIP, type Socket } from 'node:net';
import { unescape as percentDecode } from 'node:querystring';
import {
  checkServerIdentity,
  connect as connectTls,
  createSecureContext,
  getCACertificates,
  type SecureContext,
} from 'node:tls';
import { SocksClient } from 'socks';
import { messageOf, UserError } from '../../runtime/errors.ts';
import { hostOf, portOf } from './proxy.ts';

export interface TransportSettings {
  /** Gives PEM, or undefined to have the system's trusted. It is asked again each minute, as a cluster's may be rotated. */
  authority?(): string | undefined;
  insecure?: boolean;
  /** The name that the server's certificate must have, if not the URL's. */
  serverName?: string;
  proxy?: URL | undefined;
}

export interface ClientCertificate {
  cert: string;
  key: string;
}

export interface HttpRequest {
  method: string;
  headers: OutgoingHttpHeaders;
  body?: string | undefined;
  certificate?: ClientCertificate | undefined;
  /** For connecting, and for the whole response. */
  timeoutMs: number;
  signal?: AbortSignal | undefined;
}

const AUTHORITY_KEPT_MS = 60_000;

export const basicAuthorization = (user: string, password: string): string =>
  `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`;

const proxyHeaders = ({ username, password }: URL): OutgoingHttpHeaders =>
  username ? { 'proxy-authorization': basicAuthorization(percentDecode(username), percentDecode(password)) } : {};

/** Sends HTTP requests, each on a connection of its own, with TLS and proxies as client-go has them. */
export class HttpTransport {
  readonly #settings: TransportSettings;
  #tls: { certificate: ClientCertificate | undefined; context: SecureContext; expiresAtMs: number } | undefined;

  constructor(settings: TransportSettings) {
    this.#settings = settings;
  }

  async send(
    url: URL,
    { method, headers, body, certificate, timeoutMs, signal }: HttpRequest,
  ): Promise<IncomingMessage> {
    const { proxy } = this.#settings;
    const isTls = url.protocol === 'https:';
    const context = isTls || proxy?.protocol === 'https:' ? this.#contextFor(certificate) : undefined;
    // An HTTP proxy takes a plain request as it is, with the whole URL.
    const isForwarded = !isTls && proxy?.protocol.startsWith('http');
    signal?.throwIfAborted();

    const deadline = new AbortController();
    const ended = signal ? AbortSignal.any([signal, deadline.signal]) : deadline.signal;
    const timer = setTimeout(() => deadline.abort(new Error(`no answer within ${timeoutMs / 1000} s`)), timeoutMs);
    const first = connect({ host: hostOf(proxy ?? url), port: portOf(proxy ?? url), noDelay: true });
    let socket = first;
    let response: IncomingMessage | undefined;
    const destroy = (): void => void (response ?? socket).destroy(ended.reason);
    ended.addEventListener('abort', destroy);
    const release = (): void => {
      clearTimeout(timer);
      ended.removeEventListener('abort', destroy);
      socket.destroy();
    };
    try {
      await once(first, 'connect');
      // Each error also reaches whoever waits on the topmost socket, or reads the response.
      first.on('error', () => undefined);
      if (proxy?.protocol === 'https:') socket = this.#secure(socket, proxy, context);
      if (proxy && !isForwarded) await tunnel(socket, proxy, url);
      if (isTls) socket = this.#secure(socket, url, context);
      const sending = request({
        method,
        path: isForwarded ? url.href : url.pathname + url.search,
        headers: { host: url.host, ...headers, ...(isForwarded && proxy && proxyHeaders(proxy)) },
        createConnection: () => socket,
      });
      sending.on('error', () => undefined).on('close', release);
      // With a body that is a string, Node would encode the headers' bytes as UTF-8 once more.
      sending.end(body && Buffer.from(body));
      [response] = (await once(sending, 'response')) as [IncomingMessage];
      return response;
    } catch (error) {
      release();
      const cause = messageOf(ended.aborted ? ended.reason : error);
      throw new Error(proxy ? `${cause} (through the proxy ${proxy.host})` : cause, { cause: error });
    }
  }

  #secure(socket: Socket, url: URL, secureContext: SecureContext | undefined): Socket {
    const name = this.#settings.serverName || hostOf(url);
    return connectTls({
      socket,
      secureContext,
      servername: isIP(name) ? undefined : name,
      rejectUnauthorized: !this.#settings.insecure,
      checkServerIdentity: (_host, peer) => checkServerIdentity(name, peer),
    }).on('error', () => undefined);
  }

  #contextFor(certificate: ClientCertificate | undefined): SecureContext {
    if (this.#tls && this.#tls.certificate === certificate && Date.now() < this.#tls.expiresAtMs)
      return this.#tls.context;
    const ca = this.#settings.authority?.() ?? [...getCACertificates('default'), ...getCACertificates('system')];
    try {
      // Go trusts every certificate that it is given, where OpenSSL by default wants a chain that ends in a root.
      const context = createSecureContext({ ca, allowPartialTrustChain: true, ...certificate });
      this.#tls = { certificate, context, expiresAtMs: Date.now() + AUTHORITY_KEPT_MS };
    } catch (error) {
      throw new UserError(`cannot use the client certificate and its key: ${messageOf(error)}`);
    }
    return this.#tls.context;
  }
}

/** Has the proxy at the far end of `socket` connect it to the host of `url`. */
async function tunnel(socket: Socket, proxy: URL, url: URL): Promise<void> {
  if (proxy.protocol.startsWith('socks')) {
    const login = { userId: percentDecode(proxy.username), password: percentDecode(proxy.password) };
    await SocksClient.createConnection({
      existing_socket: socket,
      proxy: { type: 5, host: hostOf(proxy), port: portOf(proxy), ...login },
      command: 'connect',
      destination: { host: hostOf(url), port: portOf(url) },
    });
    return;
  }
  const target = `${url.hostname}:${portOf(url)}`;
  const headers = { host: target, connection: 'keep-alive', ...proxyHeaders(proxy) };
  const connecting = request({ method: 'CONNECT', path: target, headers, createConnection: () => socket });
  const [{ statusCode, statusMessage }] = (await once(connecting.end(), 'connect')) as [IncomingMessage];
  if (statusCode !== 200) throw new Error(`the tunnel was refused with ${statusCode} ${statusMessage}`);
}
