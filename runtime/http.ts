import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { collectDefaultMetrics, Gauge, type Registry } from 'prom-client';
import { messageOf, UserError } from './errors.ts';
import { VERSION } from './package.ts';

export interface ListenAddress {
  host: string | undefined;
  port: number;
}

export interface Probes {
  registry: Registry;
  /** Why the program is not ready, or undefined if it is. */
  unready(): string | undefined;
  /** Why it should be restarted, or undefined if it should not. */
  unhealthy?(): string | undefined;
  /** Further paths, answered with JSON. */
  routes?: Record<string, (query: Record<string, string>) => unknown>;
  /** Whether they are kept from that address. */
  refuses?(address: string): boolean;
}

/** Serves /healthz, /readyz and /metrics. */
export function probeServer({ registry, unready, unhealthy, routes = {}, refuses }: Probes): Server {
  collectDefaultMetrics({ register: registry, eventLoopMonitoringPrecision: 250 });
  const build = { name: 'grovecast_build_info', help: 'The release that is running.', labelNames: ['version'] };
  new Gauge({ ...build, registers: [registry] }).set({ version: VERSION }, 1);

  const answer = async (url: URL, from: string): Promise<[number, string, string]> => {
    if (url.pathname === '/healthz') {
      const failure = unhealthy?.();
      return [failure === undefined ? 200 : 503, 'text/plain', `${failure ?? 'ok'}\n`];
    }
    if (url.pathname === '/metrics') return [200, registry.contentType, await registry.metrics()];
    const route = routes[url.pathname];
    if (!route && url.pathname !== '/readyz') return [404, 'text/plain', 'not found\n'];
    if (route && refuses?.(from.replace(/^::ffff:/, ''))) return [403, 'text/plain', 'ask with kubectl grovecast\n'];
    const reason = unready();
    if (reason !== undefined) return [503, 'text/plain', `${reason}\n`];
    return route
      ? [200, 'application/json', JSON.stringify(await route(Object.fromEntries(url.searchParams)))]
      : [200, 'text/plain', 'ok\n'];
  };
  const server = createServer(async (request, response) => {
    try {
      const [status, type, body] = await answer(
        new URL(request.url ?? '/', 'http://localhost'),
        request.socket.remoteAddress ?? '',
      );
      response.writeHead(status, { 'content-type': type }).end(body);
    } catch (error) {
      response
        .writeHead(error instanceof UserError ? 400 : 500, { 'content-type': 'text/plain' })
        .end(`${messageOf(error)}\n`);
    }
  });
  return server;
}

export async function listenOn(
  server: Server,
  { host, port }: ListenAddress,
  what = 'health and metrics (choose another --listen)',
): Promise<Server> {
  await once(server.listen(port, host), 'listening').catch((error: unknown) => {
    throw new UserError(`cannot serve ${what}: ${messageOf(error)}`);
  });
  return server;
}
