import { statSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';
import { z } from 'zod';
import { orUndefined, UserError } from '../../runtime/errors.ts';
import { listOf, readSettings, text } from './files.ts';

const kuberc = z.object({
  credentialPluginPolicy: text.pipe(z.enum(['', 'AllowAll', 'DenyAll', 'Allowlist'])),
  /** `name` is the older word for `command`. */
  credentialPluginAllowlist: listOf(z.object({ command: text, name: text })),
});

function lookUp(command: string): string {
  const isProgram = (path: string): boolean => {
    const found = orUndefined(() => statSync(path));
    return found?.isFile() === true && (found.mode & 0o111) !== 0;
  };
  const folders = command.includes('/') ? [] : (process.env.PATH ?? '').split(delimiter);
  return folders.map((folder) => join(folder, command)).find(isProgram) ?? command;
}

/** Throws if the user's kuberc keeps kubectl from running that credential plugin. */
export function checkPluginPolicy(command: string): void {
  const { KUBERC, KUBECTL_KUBERC } = process.env;
  if (KUBERC === 'off' || KUBECTL_KUBERC?.toLowerCase() === 'false') return;
  const path = KUBERC || join(homedir(), '.kube', 'kuberc');
  const { credentialPluginPolicy: policy, credentialPluginAllowlist: allowed = [] } =
    readSettings('kuberc', path, kuberc, !KUBERC) ?? {};
  const isListed = allowed.some((entry) => lookUp(entry.command || entry.name) === lookUp(command));
  if (policy === 'DenyAll' || (policy === 'Allowlist' && !isListed))
    throw new UserError(`the credentialPluginPolicy in ${path} does not allow the credential plugin ${command}`);
}
