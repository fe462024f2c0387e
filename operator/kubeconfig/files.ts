import { homedir } from 'node:os';
import { delimiter, dirname, join, resolve } from 'node:path';
import { type Document, LineCounter, parseAllDocuments } from 'yaml';
import { z } from 'zod';
import { codeOf, messageOf, UserError } from '../../runtime/errors.ts';
import { decodeManifest, readManifest } from '../manifests/files.ts';
import { describeFieldErrors, fieldErrorsOf } from '../manifests/read-object.ts';

/** As in Go, a field that is missing or null has its type's zero value. */
const orZero = <T>(schema: z.ZodType<T>, zero: unknown): z.ZodType<T> => z.preprocess((value) => value ?? zero, schema);
export const text = orZero(z.string(), '');
export const listOf = <T>(item: z.ZodType<T>): z.ZodType<T[]> => orZero(z.array(item), []);
const mapOf = <T>(item: z.ZodType<T>): z.ZodType<Record<string, T>> => orZero(z.record(z.string(), item), {});
/** kubectl reads YAML 1.1, which has more words for these. */
const flag = orZero(
  z.union(
    [z.boolean(), z.stringbool({ truthy: ['y', 'yes', 'on'], falsy: ['n', 'no', 'off'] })],
    'must be true or false',
  ),
  false,
);
const base64 = text.transform((data) => data.replace(/[\r\n]/g, '')).pipe(z.base64('must be base64'));

const cluster = z.object({
  server: text,
  'tls-server-name': text,
  'insecure-skip-tls-verify': flag,
  'certificate-authority': text,
  'certificate-authority-data': base64,
  'proxy-url': text,
  'disable-compression': flag,
  extensions: listOf(z.object({ name: text, extension: z.unknown().optional() })),
});

const execConfig = z.object({
  apiVersion: text,
  command: text,
  args: listOf(text),
  env: listOf(z.object({ name: text, value: text })),
  installHint: text,
  provideClusterInfo: flag,
  interactiveMode: text,
});

const user = z.object({
  'client-certificate': text,
  'client-certificate-data': base64,
  'client-key': text,
  'client-key-data': base64,
  token: text,
  tokenFile: text,
  username: text,
  password: text,
  as: text,
  'as-uid': text,
  'as-groups': listOf(text),
  'as-user-extra': mapOf(listOf(text)),
  'auth-provider': z.object({ name: text, config: mapOf(text) }).nullish(),
  exec: execConfig.nullish(),
});

const context = z.object({ cluster: text, user: text, namespace: text });

const named = <T extends { name: string }>(entry: z.ZodType<T>): z.ZodType<T[]> =>
  listOf(entry).superRefine((entries, refinement) => {
    for (const [index, { name }] of entries.entries())
      if (entries.findIndex((each) => each.name === name) < index)
        refinement.addIssue({ code: 'custom', path: [index, 'name'], message: `${name} is there twice` });
  });

const kubeconfigFile = z.object({
  apiVersion: text.refine((version) => ['', 'v1'].includes(version), 'must be v1'),
  kind: text.refine((kind) => ['', 'Config'].includes(kind), 'must be Config'),
  'current-context': text,
  clusters: named(z.object({ name: text, cluster: orZero(cluster, {}) })),
  users: named(z.object({ name: text, user: orZero(user, {}) })),
  contexts: named(z.object({ name: text, context: orZero(context, {}) })),
});

export type ClusterEntry = z.infer<typeof cluster>;
export type ExecConfig = z.infer<typeof execConfig>;
/** With its name, and the file that holds it. */
export type UserEntry = z.infer<typeof user> & { name: string; file: string };

export const NO_CLUSTER: ClusterEntry = cluster.parse({});
export const NO_USER: UserEntry = { ...user.parse({}), name: '', file: '' };

export interface MergedKubeconfig {
  /** Those that exist. */
  files: string[];
  currentContext: string;
  clusters: Map<string, ClusterEntry>;
  users: Map<string, UserEntry>;
  contexts: Map<string, z.infer<typeof context>>;
}

/** A file's first document. An error gives the line but does not quote it, since it may hold a secret. */
export function readYaml(path: string): Document | undefined {
  const lineCounter = new LineCounter();
  const options = { merge: true, uniqueKeys: false, prettyErrors: false, lineCounter };
  const [document] = parseAllDocuments(decodeManifest(readManifest(path)), options);
  const [error] = document?.errors ?? [];
  if (error) throw new Error(`line ${lineCounter.linePos(error.pos[0]).line} is not YAML (${error.code})`);
  return document;
}

/** Undefined if there is no such file, and it is `optional`. */
export function readSettings<T>(what: string, path: string, schema: z.ZodType<T>, optional: boolean): T | undefined {
  try {
    const { data, error } = schema.safeParse(readYaml(path)?.toJS() ?? {});
    if (error) throw new Error(describeFieldErrors(error.issues.flatMap(fieldErrorsOf)));
    return data;
  } catch (error) {
    if (optional && codeOf(error) === 'ENOENT') return undefined;
    throw new UserError(`cannot read the ${what} ${path}: ${messageOf(error)}`);
  }
}

/**
 * Reads `explicit`, or else the files of $KUBECONFIG, or else ~/.kube/config. The first file that has a name, or a current context,
 * decides it whole. Paths are relative to the file that holds them.
 */
export function mergeKubeconfigs(explicit: string | undefined): MergedKubeconfig {
  const { KUBECONFIG } = process.env;
  const paths = explicit ? [explicit] : KUBECONFIG ? KUBECONFIG.split(delimiter) : [join(homedir(), '.kube', 'config')];
  const merged: MergedKubeconfig = {
    files: [],
    currentContext: '',
    clusters: new Map(),
    users: new Map(),
    contexts: new Map(),
  };
  for (const file of new Set(paths.filter(Boolean))) {
    const read = readSettings('kubeconfig', file, kubeconfigFile, !explicit);
    if (!read) continue;
    const absolute = (path: string): string => path && resolve(dirname(file), path);
    merged.files.push(file);
    merged.currentContext ||= read['current-context'];
    for (const { name, context } of read.contexts) if (!merged.contexts.has(name)) merged.contexts.set(name, context);
    for (const { name, cluster } of read.clusters) {
      cluster['certificate-authority'] = absolute(cluster['certificate-authority']);
      if (!merged.clusters.has(name)) merged.clusters.set(name, cluster);
    }
    for (const { name, user } of read.users) {
      for (const field of ['client-certificate', 'client-key', 'tokenFile'] as const)
        user[field] = absolute(user[field]);
      if (user.exec?.command.includes('/')) user.exec.command = absolute(user.exec.command);
      if (!merged.users.has(name)) merged.users.set(name, { ...user, name, file });
    }
  }
  return merged;
}
