/** NATS's auth callout: the server asks the operator about each client, and it answers with the subjects that it may use. */

import { nkeys } from '@nats-io/transport-node';
import { z } from 'zod';
import { orUndefined } from '../../runtime/errors.ts';
import { ACCOUNT } from './credentials.ts';

export const CALLOUT_SUBJECT = '$SYS.REQ.USER.AUTH';

/** A client must show a token again after this long, and up to a quarter more so that not all do at once. */
const SESSION_SECONDS = 3_600;
/** An answer may come in parts. */
const ANSWER = { max: 1_024, ttl: 30e9 };

export interface NatsPermissions {
  name: string;
  publish: string[];
  subscribe: string[];
}

const request = z.object({
  nats: z.object({
    server_id: z.object({ id: z.string() }),
    user_nkey: z.string(),
    client_info: z.object({ host: z.string().default('') }),
    connect_opts: z.object({ auth_token: z.string().default('') }),
  }),
});

const encode = (value: object): string => Buffer.from(JSON.stringify(value)).toString('base64url');

/** The claims of a JWT, unchecked. */
export const claimsOf = (token: string): unknown =>
  orUndefined(() => JSON.parse(Buffer.from(token.split('.')[1] ?? '', 'base64url').toString()));

function signed(seed: string, claims: object): string {
  const pair = nkeys.fromSeed(Buffer.from(seed));
  const text = `${encode({ typ: 'JWT', alg: 'ed25519-nkey' })}.${encode({ iss: pair.getPublicKey(), ...claims })}`;
  return `${text}.${Buffer.from(pair.sign(Buffer.from(text))).toString('base64url')}`;
}

/** Only the server can send on the callout's subject. `admit` gives permissions, or the reason for the server's log. */
export async function answerCallout(
  question: string,
  seed: string,
  admit: (token: string, host: string) => Promise<NatsPermissions | string>,
): Promise<string> {
  const { server_id: server, user_nkey: sub, ...client } = request.parse(claimsOf(question)).nats;
  const permissions = await admit(client.connect_opts.auth_token, client.client_info.host);
  const iat = Math.floor(Date.now() / 1_000);
  const answer = (outcome: object): string =>
    signed(seed, { iat, sub, aud: server.id, nats: { ...outcome, type: 'authorization_response', version: 2 } });
  if (typeof permissions === 'string') return answer({ error: permissions });
  const { name, publish, subscribe } = permissions;
  // An empty list would allow everything.
  const rights = publish.length > 0 ? { pub: { allow: publish }, resp: ANSWER } : { pub: { deny: ['>'] } };
  const nats = { ...rights, sub: { allow: subscribe }, subs: -1, data: -1, payload: -1, type: 'user', version: 2 };
  const exp = iat + Math.floor(SESSION_SECONDS * (1 + Math.random() / 4));
  return answer({ jwt: signed(seed, { iat, exp, sub, aud: ACCOUNT, name, nats }) });
}
