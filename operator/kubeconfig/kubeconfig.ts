/** This folder finds the API server and logs in to it as kubectl does: kubeconfigs, credential plugins, TLS and proxies. */

import { existsSync, readFileSync } from 'node:fs';
import type { OutgoingHttpHeaders } from 'node:http';
import { isIPv6 } from 'node:net';
import { orUndefined, UserError } from '../../runtime/errors.ts';
import { CredentialCache } from './credentials.ts';
import { type ClusterEntry, mergeKubeconfigs, NO_CLUSTER, NO_USER, type UserEntry } from './files.ts';
import { loginOf } from './login.ts';
import { authorityIn } from './pem.ts';
import { parseProxy, proxyFromEnvironment } from './proxy.ts';
import { HttpTransport } from './transport.ts';

export interface KubeconfigFlags {
  kubeconfig?: string | undefined;
  context?: string | undefined;
  as?: string | undefined;
}

export interface ApiServer {
  /** Without a slash at its end. It may have a path. */
  url: string;
  /** That of the context, or inside a pod the pod's own. */
  namespace: string;
  transport: HttpTransport;
  credentials: CredentialCache;
  impersonation: OutgoingHttpHeaders;
}

interface SelectedContext {
  cluster: ClusterEntry;
  user: UserEntry;
  namespace: string;
  isInCluster?: boolean;
}

const SERVICE_ACCOUNT = '/var/run/secrets/kubernetes.io/serviceaccount';

/** Undefined outside a pod, and in one that has no token. */
function inCluster(): SelectedContext | undefined {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port, POD_NAMESPACE } = process.env;
  const tokenFile = `${SERVICE_ACCOUNT}/token`;
  if (!host || !port || !existsSync(tokenFile)) return undefined;
  const server = `https://${isIPv6(host) ? `[${host}]` : host}:${port}`;
  return {
    cluster: { ...NO_CLUSTER, server, 'certificate-authority': `${SERVICE_ACCOUNT}/ca.crt` },
    user: { ...NO_USER, tokenFile },
    namespace: POD_NAMESPACE || (orUndefined(() => readFileSync(`${SERVICE_ACCOUNT}/namespace`, 'utf8').trim()) ?? ''),
    isInCluster: true,
  };
}

/** Where kubectl would try an open port on this machine, or ask for a password, this says what is missing. */
function select(flags: KubeconfigFlags): SelectedContext {
  const { files, currentContext, contexts, clusters, users } = mergeKubeconfigs(flags.kubeconfig);
  const [name, pod] = [flags.context || currentContext, inCluster()];
  const context = contexts.get(name);
  if (name && !context) throw new UserError(`the kubeconfig has no context ${name}`);
  const namespace = context?.namespace || pod?.namespace || 'default';
  const cluster = context && clusters.get(context.cluster);
  if (!cluster && pod) return { ...pod, namespace };
  if (files.length === 0) {
    const { KUBECONFIG } = process.env;
    const advice = KUBECONFIG ? `no file of KUBECONFIG=${KUBECONFIG} exists` : 'set KUBECONFIG or pass --kubeconfig';
    throw new UserError(`found no kubeconfig: ${advice}`);
  }
  if (!context) throw new UserError('the kubeconfig has no current context');
  if (!cluster?.server)
    throw new UserError(`the kubeconfig has no server for the cluster "${context.cluster}" of context ${name}`);
  const user = users.get(context.user);
  if (context.user && !user && cluster.server.startsWith('https:'))
    throw new UserError(`the kubeconfig has no user ${context.user}, whom context ${name} names`);
  return { cluster, user: user ?? NO_USER, namespace };
}

function impersonationOf(user: UserEntry, as: string): OutgoingHttpHeaders {
  // Node writes a header's characters as single bytes.
  const bytesOf = (value: string): string => Buffer.from(value).toString('latin1');
  const extras = Object.entries(user['as-user-extra']);
  const headers: [string, string[]][] = [
    ['impersonate-uid', user['as-uid'] ? [user['as-uid']] : []],
    ['impersonate-group', user['as-groups']],
    ...extras.map(([key, values]): [string, string[]] => [
      `impersonate-extra-${encodeURIComponent(key).replaceAll('(', '%28').replaceAll(')', '%29')}`,
      values,
    ]),
  ];
  const given = headers.filter(([, values]) => values.length > 0);
  if (as) given.push(['impersonate-user', [as]]);
  else if (given.length > 0)
    throw new UserError(`the kubeconfig's user ${user.name} has as-uid, as-groups or as-user-extra, which need as`);
  return Object.fromEntries(given.map(([name, values]) => [name, values.map(bytesOf)]));
}

/** Throws a UserError that names what is wrong with the kubeconfig. */
export function findApiServer(flags: KubeconfigFlags): ApiServer {
  const { cluster, user, namespace, isInCluster } = select(flags);
  const { server, 'proxy-url': proxyUrl, 'insecure-skip-tls-verify': insecure } = cluster;
  const url = URL.parse(server.includes('://') ? server : `http://${server}`);
  if (!url || !['http:', 'https:'].includes(url.protocol))
    throw new UserError(`the kubeconfig's server ${server} is no http or https URL`);
  const isTls = url.protocol === 'https:';
  const authority = (): string | undefined => (isTls ? authorityIn(cluster, 'certificate-authority') : undefined);
  if (authority() && insecure)
    throw new UserError('the kubeconfig has both a certificate-authority and insecure-skip-tls-verify; remove one');
  // A proxy that is injected into every pod must not come between the operator and its own cluster.
  const proxy = proxyUrl
    ? parseProxy(proxyUrl, "the kubeconfig's proxy-url")
    : isInCluster
      ? undefined
      : proxyFromEnvironment(url);
  return {
    url: url.origin + url.pathname.replace(/\/+$/, ''),
    namespace,
    transport: new HttpTransport({ authority, insecure, serverName: cluster['tls-server-name'], proxy }),
    // Credentials are never sent in the clear.
    credentials: new CredentialCache(isTls ? loginOf(user, cluster) : () => ({})),
    impersonation: impersonationOf(user, flags.as || user.as),
  };
}
