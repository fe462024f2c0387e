import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text as readText } from 'node:stream/consumers';
import { isatty } from 'node:tty';
import { parse } from 'yaml';
import { z } from 'zod';
import { codeOf, messageOf, orUndefined, UserError } from '../../runtime/errors.ts';
import type { ApiCredentials } from './credentials.ts';
import { type ClusterEntry, type ExecConfig, text } from './files.ts';
import { pemIn } from './pem.ts';
import { checkPluginPolicy } from './plugin-policy.ts';

const [V1, V1BETA1] = ['client.authentication.k8s.io/v1', 'client.authentication.k8s.io/v1beta1'];
const CLUSTER_EXTENSION = 'client.authentication.k8s.io/exec';

const execCredential = z.object({
  apiVersion: text,
  status: z.object({
    token: text,
    clientCertificateData: text,
    clientKeyData: text,
    expirationTimestamp: z.iso.datetime({ offset: true }).nullish(),
  }),
});

/** Whether the plugin gets the terminal. */
function isInteractive({ apiVersion, interactiveMode }: ExecConfig): boolean {
  const mode = interactiveMode || (apiVersion === V1BETA1 ? 'IfAvailable' : '');
  if (!['Never', 'IfAvailable', 'Always'].includes(mode))
    throw new Error('needs an interactiveMode of Never, IfAvailable or Always in the kubeconfig');
  if (mode === 'Always' && !isatty(0))
    throw new Error('has the interactiveMode Always, but standard input is no terminal');
  return mode !== 'Never' && isatty(0);
}

function clusterInfoOf(cluster: ClusterEntry): object {
  const authority = pemIn(cluster, 'certificate-authority');
  return {
    server: cluster.server,
    'tls-server-name': cluster['tls-server-name'] || undefined,
    'insecure-skip-tls-verify': cluster['insecure-skip-tls-verify'] || undefined,
    'certificate-authority-data': authority && Buffer.from(authority).toString('base64'),
    'proxy-url': cluster['proxy-url'] || undefined,
    'disable-compression': cluster['disable-compression'] || undefined,
    config: cluster.extensions.find(({ name }) => name === CLUSTER_EXTENSION)?.extension ?? null,
  };
}

/** It may take as long as a person needs to log in. What it says to them goes to our standard error. */
async function outputOf(exec: ExecConfig, cluster: ClusterEntry): Promise<string> {
  const { apiVersion, command, args, env, installHint, provideClusterInfo } = exec;
  const interactive = isInteractive(exec);
  const spec = { ...(provideClusterInfo && { cluster: clusterInfoOf(cluster) }), interactive };
  const child = spawn(command, args, {
    env: {
      ...process.env,
      ...Object.fromEntries(env.map(({ name, value }) => [name, value])),
      KUBERNETES_EXEC_INFO: JSON.stringify({ kind: 'ExecCredential', apiVersion, spec }),
    },
    stdio: [interactive ? 'inherit' : 'ignore', 'pipe', 'inherit'],
  });
  const [[code, signal], output] = await Promise.all([once(child, 'close'), readText(child.stdout)]).catch(
    (error: unknown) => {
      throw new Error(
        codeOf(error) === 'ENOENT' ? `is not installed\n${installHint}`.trim() : `cannot be run: ${messageOf(error)}`,
      );
    },
  );
  if (code !== 0) throw new Error(signal ? `was ended by ${signal}` : `failed with exit code ${code}`);
  return output;
}

function credentialsIn(output: string, wanted: string): ApiCredentials {
  const printed = orUndefined(() => execCredential.parse(parse(output, { logLevel: 'error' })));
  if (!printed) throw new Error('printed no ExecCredential with a valid status');
  const { token, clientCertificateData: cert, clientKeyData: key, expirationTimestamp } = printed.status;
  if (printed.apiVersion !== wanted)
    throw new Error(`answered with the apiVersion "${printed.apiVersion}", not ${wanted}`);
  if (!cert !== !key || !(token || cert)) throw new Error('must give a token, or a certificate with its key');
  return {
    authorization: token ? `Bearer ${token}` : undefined,
    certificate: cert ? { cert, key } : undefined,
    expiresAtMs: expirationTimestamp ? Date.parse(expirationTimestamp) : undefined,
  };
}

/** Runs a credential plugin, by the protocol client.authentication.k8s.io. */
export async function runExecPlugin(exec: ExecConfig, cluster: ClusterEntry): Promise<ApiCredentials> {
  if (!exec.command) throw new UserError("the kubeconfig's exec has no command");
  checkPluginPolicy(exec.command);
  try {
    if (![V1, V1BETA1].includes(exec.apiVersion))
      throw new Error(`needs the apiVersion ${V1} or ${V1BETA1} in the kubeconfig`);
    return credentialsIn(await outputOf(exec, cluster), exec.apiVersion);
  } catch (error) {
    throw new UserError(`the credential plugin ${exec.command} ${messageOf(error)}`);
  }
}
