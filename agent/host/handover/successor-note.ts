/**
 * The probes of a new agent's pod reach the old agent, which has the port. If that said it was ready, Kubernetes would stop it before the
 * new one had started. So an init container leaves a note, and the old agent is not ready from then on.
 */
import { rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../../../runtime/errors.ts';

/** The new pod may be deleted before it has taken over. */
const NOTE_MS = 120_000;
const noteIn = (folder: string): string => join(folder, 'successor');

/** An agent works without it, so a failure must not keep the pod from starting. */
export function herald(folder: string): void {
  try {
    writeFileSync(noteIn(folder), '', { mode: 0o600 });
  } catch (error) {
    console.error(`grovecast: cannot tell the running agent of its successor: ${messageOf(error)}`);
  }
}

export function hasSuccessorNote(folder: string): boolean {
  try {
    return Date.now() - statSync(noteIn(folder)).mtimeMs < NOTE_MS;
  } catch {
    return false;
  }
}

export const removeNote = (folder: string): void => rmSync(noteIn(folder), { force: true });
