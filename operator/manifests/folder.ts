import { statSync } from 'node:fs';
import { messageOf } from '../../runtime/errors.ts';
import { decodeManifest, MAX_MANIFEST_BYTES, manifestFilesIn, readManifest, TOO_LONG } from './files.ts';
import { type ManifestEntry, parseManifest } from './parse.ts';

/** A file is read once it has looked the same at two polls. */
export const POLL_MS = 100;
/** An editor that saves by renaming leaves no file for a moment. */
const ABSENCE_MS = 500;
/** A file that is written in place and says less than before may have more to come. */
export const SHRINK_MS = 5_000;

interface File {
  /** What `stat` said at the last poll, since when, and at the last reading. */
  seen: string;
  seenSinceMs: number;
  read: string;
  /** The last version that was whole and free of problems. */
  good: { inode: number; text: string } | undefined;
  entries: Map<string, ManifestEntry>;
  /** What replaces `entries` if the file stays as it is. */
  pending: { dueAtMs: number; apply(): void } | undefined;
  problems: string[];
}

/** Follows the manifests in a folder. A file that is broken or looks unfinished takes away nothing that it held before. */
export class ManifestFolder {
  /** By `Kind key`. */
  entries = new Map<string, ManifestEntry>();
  problems: string[] = [];
  readonly #path: string;
  readonly #files = new Map<string, File>();
  #folderProblem: string | undefined;
  #hasPolled = false;

  constructor(path: string) {
    this.#path = path;
  }

  /** Returns whether `entries` or `problems` may have changed. */
  poll(nowMs: number): boolean {
    let present: string[] = [];
    const earlierProblem = this.#folderProblem;
    try {
      present = manifestFilesIn(this.#path);
      this.#folderProblem = undefined;
    } catch (error) {
      this.#folderProblem = `cannot list the manifests, so the last ones stay in force: ${messageOf(error)}`;
    }
    let changed = this.#folderProblem !== earlierProblem;
    for (const path of this.#folderProblem ? [] : new Set([...present, ...this.#files.keys()])) {
      changed = this.#pollFile(path, nowMs) || changed;
    }
    this.#hasPolled = true;
    if (changed) this.#merge();
    return changed;
  }

  #pollFile(path: string, nowMs: number): boolean {
    const file = this.#files.get(path) ?? {
      seen: '',
      seenSinceMs: 0,
      read: '',
      good: undefined,
      entries: new Map(),
      pending: undefined,
      problems: [],
    };
    this.#files.set(path, file);
    const { inode, signature } = look(path);
    if (signature !== file.seen) {
      Object.assign(file, { seen: signature, seenSinceMs: nowMs, pending: undefined });
      if (this.#hasPolled) return false;
    }
    // A dangling link is listed again and again, and has never been read.
    if (signature === 'absent')
      return nowMs - file.seenSinceMs >= ABSENCE_MS && this.#files.delete(path) && file.read !== '';
    if (signature !== file.read) {
      file.read = signature;
      this.#read(path, file, inode, nowMs);
      return true;
    }
    if (!file.pending || nowMs < file.pending.dueAtMs) return false;
    file.pending.apply();
    file.pending = undefined;
    return true;
  }

  #read(path: string, file: File, inode: number, nowMs: number): void {
    let bytes: Buffer;
    try {
      bytes = readManifest(path);
    } catch (error) {
      file.problems = [`${path}: cannot be read: ${messageOf(error)}`];
      return;
    }
    if (bytes.length > MAX_MANIFEST_BYTES) {
      file.problems = [`${path}: ${TOO_LONG}`];
      return;
    }
    const text = decodeManifest(bytes);
    const goodText = file.good?.text ?? '';
    const isShortened = goodText.trimEnd().length > text.length && goodText.startsWith(text);
    if (file.entries.size > 0 && (text.trim() === '' || (isShortened && !text.endsWith('\n')))) {
      const advice = text.trim() === '' ? 'delete the file to remove them' : 'end it with a newline if it is whole';
      file.problems = [`${path}: looks half-written, so its objects stay as they were; ${advice}`];
      return;
    }

    const { entries, problems } = parseManifest(path, bytes);
    const apply = (): void => {
      file.entries = entries;
      file.good = { inode, text };
    };
    const dropsObjects = file.entries.keys().some((id) => !entries.has(id));
    const mayGrow = inode === file.good?.inode && (dropsObjects || endsEarlier(text, goodText));
    file.problems = problems;
    if (problems.length === 0 && !mayGrow) return apply();
    // A last document that is cut short can be valid and mean something else, such as a group without its selectors.
    const doubtful = mayGrow && problems.length === 0 ? [...entries.keys()].at(-1) : undefined;
    file.entries = new Map([...file.entries, ...entries.entries().filter(([id]) => id !== doubtful)]);
    if (problems.length === 0) file.pending = { dueAtMs: nowMs + SHRINK_MS, apply };
  }

  #merge(): void {
    const origins = new Map<string, string>();
    this.entries = new Map();
    this.problems = this.#folderProblem ? [this.#folderProblem] : [];
    for (const path of [...this.#files.keys()].sort()) {
      const file = this.#files.get(path) as File;
      this.problems.push(...file.problems);
      for (const [id, entry] of file.entries) {
        const first = origins.get(id);
        if (first) this.problems.push(`${path}: ${id}: is also declared in ${first}, and that one is used`);
        else this.entries.set(id, entry);
        origins.set(id, first ?? path);
      }
    }
  }
}

/** Whether the text's last line used to have more behind it. */
function endsEarlier(text: string, oldText: string): boolean {
  const lastLine = text.slice(text.trimEnd().lastIndexOf('\n') + 1);
  return `\n${oldText}`.includes(`\n${lastLine}`) && !oldText.trimEnd().endsWith(lastLine.trimEnd());
}

function look(path: string): { inode: number; signature: string } {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (!stats?.isFile()) return { inode: 0, signature: 'absent' };
    return { inode: stats.ino, signature: [stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs].join() };
  } catch (error) {
    return { inode: 0, signature: messageOf(error) };
  }
}
