/** This folder answers users who may view only some namespaces: their port, their tokens, and what they are shown. */

import { createServer, type IncomingMessage, type Server } from 'node:http';
import { TENANT_QUERIES, TOKEN_HEADER, TOKEN_PATH } from '../../bus/tenant-access.ts';
import { messageOf, UserError } from '../../runtime/errors.ts';
import type { Logger } from '../../runtime/log.ts';
import type { Controller } from '../controller/controller.ts';
import { readQuestion } from '../manifests/read-question.ts';
import { answerTenant } from './answers.ts';
import type { TenantTokens } from './tokens.ts';

/** For each namespace. `status` assesses the whole fleet, and one tenant must not keep the operator from its work. */
export const QUERIES_PER_SECOND = 10;

interface TenantParts {
  controller: Controller;
  tokens: TenantTokens;
  requestToken(namespace: string): void;
  log: Logger;
}

type Reply = [status: number, body: unknown];

const failure = (status: number, message: string): Reply => [status, { message }];

/** Every user of the cluster can reach this port. Without a token it says nothing, not even whether a namespace exists. */
export function tenantServer({ controller, tokens, requestToken, log }: TenantParts): Server {
  const { clock } = controller;
  let window = { endsAtMs: 0, queries: new Map<string, number>() };
  const isWithinRate = (namespace: string): boolean => {
    if (clock.nowMs() >= window.endsAtMs) window = { endsAtMs: clock.nowMs() + 1_000, queries: new Map() };
    const count = (window.queries.get(namespace) ?? 0) + 1;
    window.queries.set(namespace, count);
    return count <= QUERIES_PER_SECOND;
  };

  const replyTo = async ({ method, url = '', headers }: IncomingMessage): Promise<Reply> => {
    const { pathname, searchParams = [] } = URL.parse(url, 'http://localhost') ?? {};
    const parameters: Record<string, string> = Object.fromEntries(searchParams);
    const { namespace: wanted = '' } = parameters;
    if (method === 'POST' && pathname === TOKEN_PATH) {
      requestToken(wanted);
      return [202, {}];
    }
    const name = TENANT_QUERIES.find((each) => pathname === `/v1/${each}`);
    if (method !== 'GET' || !name) return failure(404, 'the operator answers tenants no such query');
    const namespace = controller.planner.objects.Namespace.get(wanted);
    // Not 401, which would tell a Kubernetes client to log in again.
    if (!namespace || !tokens.accepts(String(headers[TOKEN_HEADER]), namespace, clock.unixMs()))
      return failure(403, 'the token has expired, or is not one for this namespace');
    if (!isWithinRate(wanted)) return failure(429, `a namespace may ask ${QUERIES_PER_SECOND} times a second`);
    return [200, await answerTenant(controller, name, readQuestion(name, parameters), wanted)];
  };

  return createServer(async (request, response) => {
    const [status, body] = await replyTo(request).catch((error: unknown) => {
      if (error instanceof UserError) return failure(400, error.message);
      log.error({ cause: messageOf(error) }, 'cannot answer a tenant');
      return failure(500, 'the operator has failed; its log has the cause');
    });
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  });
}
