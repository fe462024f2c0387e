import { readFileSync } from 'node:fs';
import { messageOf, UserError } from '../../runtime/errors.ts';
import type { ApiCredentials } from './credentials.ts';
import { runExecPlugin } from './exec-plugin.ts';
import type { ClusterEntry, UserEntry } from './files.ts';
import { oidcCredentials } from './oidc.ts';
import { pemIn } from './pem.ts';
import { basicAuthorization, type ClientCertificate } from './transport.ts';

/** Tokens and certificates in files are replaced while a program runs, as the kubelet does with a pod's token. */
const FILES_KEPT_MS = 60_000;

function certificateOf(user: UserEntry): ClientCertificate | undefined {
  const cert = pemIn(user, 'client-certificate');
  if (cert === undefined) return undefined;
  const key = pemIn(user, 'client-key');
  if (key === undefined)
    throw new UserError(`the kubeconfig's user ${user.name} has a client certificate, but no client-key`);
  return { cert, key };
}

/** The file goes first, and `token` stands in for one that cannot be read. */
function tokenOf({ token, tokenFile }: UserEntry): string {
  if (!tokenFile) return token;
  try {
    const read = readFileSync(tokenFile, 'utf8').trim();
    if (!read) throw new Error(`${tokenFile} is empty`);
    return read;
  } catch (error) {
    if (token) return token;
    throw new UserError(`cannot read the tokenFile: ${messageOf(error)}`);
  }
}

function writtenCredentials(user: UserEntry): ApiCredentials {
  const { name, username, password } = user;
  const token = tokenOf(user);
  if (token && (username || password))
    throw new UserError(`the kubeconfig's user ${name} has both a token and a username or password; remove one`);
  if (/[^\t -~]/.test(token))
    throw new UserError(`the token of the kubeconfig's user ${name} is not one line of ASCII`);
  return {
    authorization: token ? `Bearer ${token}` : username ? basicAuthorization(username, password) : undefined,
    certificate: certificateOf(user),
    expiresAtMs: Date.now() + FILES_KEPT_MS,
  };
}

/** Returns what gets the user's credentials, each time anew. Throws at once if those that are written down cannot be used. */
export function loginOf(user: UserEntry, cluster: ClusterEntry): () => ApiCredentials | Promise<ApiCredentials> {
  const { exec, 'auth-provider': provider } = user;
  const { authorization, certificate } = writtenCredentials(user);
  if (exec && provider)
    throw new UserError(`the kubeconfig's user ${user.name} has both exec and auth-provider; remove one`);
  if (provider && provider.name !== 'oidc')
    throw new UserError(`kubectl no longer has the auth-provider ${provider.name}; use its vendor's exec plugin`);
  if (provider && !authorization)
    return async () => ({ ...(await oidcCredentials(user, provider.config)), certificate });
  if (exec && !authorization && !certificate) return () => runExecPlugin(exec, cluster);
  return () => writtenCredentials(user);
}
