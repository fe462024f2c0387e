import { realpathSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { json } from 'node:stream/consumers';
import { messageOf, orUndefined, UserError } from '../../runtime/errors.ts';
import type { ApiCredentials } from './credentials.ts';
import { readYaml, type UserEntry } from './files.ts';
import { authorityIn } from './pem.ts';
import { proxyFromEnvironment } from './proxy.ts';
import { basicAuthorization, HttpTransport } from './transport.ts';

type OidcFields = Record<string, string>;

const TIMEOUT_MS = 15_000;
/** A token this close to its end is not used. */
const MARGIN_MS = 10_000;

function usableUntilMs(token = ''): number {
  const claims = orUndefined(() => JSON.parse(Buffer.from(token.split('.')[1] ?? '', 'base64url').toString()));
  return Number(claims?.exp ?? 0) * 1000 - MARGIN_MS;
}

async function askIssuer(
  config: OidcFields,
  address: string,
  form?: OidcFields,
  authorization?: string,
): Promise<OidcFields> {
  const url = new URL(address);
  const authority = (): string | undefined => authorityIn(config, 'idp-certificate-authority');
  const response = await new HttpTransport({ authority, proxy: proxyFromEnvironment(url) }).send(url, {
    method: form ? 'POST' : 'GET',
    headers: { 'content-type': 'application/x-www-form-urlencoded', ...(authorization && { authorization }) },
    body: form && String(new URLSearchParams(form)),
    timeoutMs: TIMEOUT_MS,
  });
  const answer = (await json(response).catch(() => ({}))) as OidcFields;
  if (response.statusCode === 200) return answer;
  throw new Error(`${url.host} answered ${response.statusCode} ${answer.error ?? response.statusMessage}`);
}

async function refresh(config: OidcFields): Promise<OidcFields> {
  const { 'idp-issuer-url': issuer, 'client-id': id, 'client-secret': secret = '', 'refresh-token': old } = config;
  if (!issuer || !id || !old)
    throw new Error('the kubeconfig needs idp-issuer-url, client-id and refresh-token for that');
  const { token_endpoint: endpoint } = await askIssuer(
    config,
    `${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`,
  );
  if (!endpoint) throw new Error(`${issuer} names no token_endpoint`);
  const grant = { grant_type: 'refresh_token', refresh_token: old };
  // Issuers differ in where they want the client's name and secret.
  const answer = await askIssuer(
    config,
    endpoint,
    grant,
    basicAuthorization(encodeURIComponent(id), encodeURIComponent(secret)),
  ).catch(() => askIssuer(config, endpoint, { ...grant, client_id: id, ...(secret && { client_secret: secret }) }));
  if (!answer.id_token) throw new Error(`${issuer} gave no id_token`);
  return { 'id-token': answer.id_token, 'refresh-token': answer.refresh_token || old };
}

/** An issuer may take each refresh token only once, so kubectl would be locked out if the new one were not stored. */
function store({ file, name }: UserEntry, tokens: OidcFields): void {
  const [path, document] = [realpathSync(file), readYaml(file)];
  const index = (document?.toJS().users as UserEntry[] | undefined)?.findIndex((each) => each.name === name) ?? -1;
  if (index < 0) throw new Error(`${file} no longer has the user ${name}`);
  for (const [field, token] of Object.entries(tokens))
    document?.setIn(['users', index, 'user', 'auth-provider', 'config', field], token);
  const next = `${path}.${process.pid}.new`;
  writeFileSync(next, String(document), { mode: statSync(path).mode, flag: 'wx' });
  renameSync(next, path);
}

/** kubectl's auth-provider `oidc`. New tokens go into `config` and the user's file. */
export async function oidcCredentials(user: UserEntry, config: OidcFields): Promise<ApiCredentials> {
  if (!(usableUntilMs(config['id-token']) > Date.now())) {
    try {
      const tokens = await refresh(config);
      Object.assign(config, tokens);
      store(user, tokens);
    } catch (error) {
      throw new UserError(`cannot renew the id-token of the kubeconfig's user ${user.name}: ${messageOf(error)}`);
    }
  }
  return { authorization: `Bearer ${config['id-token']}`, expiresAtMs: usableUntilMs(config['id-token']) };
}
