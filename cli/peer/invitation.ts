import { writeFileSync } from 'node:fs';
import { parseAllDocuments, stringify } from 'yaml';
import { z } from 'zod';
import { shortName } from '../../crds/common.ts';
import { endpoint, peerKey } from '../../crds/peering.ts';
import { addressPool } from '../../crds/rendezvous-point.ts';
import { decodeManifest } from '../../operator/manifests/files.ts';
import { describeFieldErrors, fieldErrorsOf } from '../../operator/manifests/read-object.ts';
import { codeOf, messageOf, orUndefined, UserError } from '../../runtime/errors.ts';
import { readFiles } from '../manifests/files.ts';

const HEADING =
  '# Whoever has this file can act as either cluster toward the other. Pass it on privately, and delete it after use.\n';

const MAX_BYTES = 16_384;

const invitation = z.object({
  grovecastInvitation: z.literal(1, 'is not 1; use the release of grovecast that made it'),
  from: shortName,
  to: shortName,
  /** Those of `from`. */
  endpoints: z.array(endpoint).max(8),
  sharedRange: addressPool,
  key: peerKey,
});

export type Invitation = z.infer<typeof invitation>;

export function writeInvitation(path: string, content: Invitation): void {
  try {
    writeFileSync(path, HEADING + stringify(content), { flag: 'wx', mode: 0o600 });
  } catch (error) {
    const cause =
      codeOf(error) === 'EEXIST' ? 'it exists; delete it, or name another file with --out' : messageOf(error);
    throw new UserError(`cannot write ${path}: ${cause}`);
  }
}

/** No message quotes the file, which holds a key. */
export async function readInvitation(path: string): Promise<Invitation> {
  const small = (await readFiles(path)).filter(([, bytes]) => bytes.length <= MAX_BYTES);
  const documents = small.flatMap(([, bytes]) => [...parseAllDocuments(decodeManifest(bytes), { logLevel: 'error' })]);
  const [found, ...more] = documents.filter((document) => document.has('grovecastInvitation'));
  if (!found) throw new UserError(`${path} holds no invitation from "grovecast peer invite"`);
  if (more.length > 0) throw new UserError(`${path} holds ${more.length + 1} invitations; accept one at a time`);
  const line = found.errors[0]?.linePos?.[0].line;
  if (line) throw new UserError(`${path}:${line}: not valid YAML; ask for the invitation again`);
  const result = invitation.safeParse(orUndefined(() => found.toJS()));
  if (result.success) return result.data;
  throw new UserError(`${path}: ${describeFieldErrors(result.error.issues.flatMap(fieldErrorsOf))}`);
}
