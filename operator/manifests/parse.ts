/** This folder turns YAML, JSON and the API server's objects into the planner's validated input. */

import { type Document, isMap, isNode, isScalar, isSeq, LineCounter } from 'yaml';
import { API_GROUP, API_VERSION } from '../../crds/common.ts';
import { isKind, KIND_NAMES } from '../../crds/kinds.ts';
import { PEER_SECRET_TYPE } from '../../crds/peering.ts';
import { messageOf } from '../../runtime/errors.ts';
import { keyOf, type ObjectKind, type ObjectsByKind } from '../plan/inputs/objects.ts';
import { checkDocument, documentsIn, Rejection } from './documents.ts';
import { decodeManifest, MAX_MANIFEST_BYTES, TOO_LONG } from './files.ts';
import { describeFieldError, type FieldError, isNamespaced, readObject } from './read-object.ts';

export interface ManifestEntry {
  kind: ObjectKind;
  key: string;
  object: ObjectsByKind[ObjectKind] | undefined;
  /** One of Grovecast's own kinds as it was written, with no defaults. */
  written?: unknown;
}

export interface Manifest {
  /** By `Kind key`. */
  entries: Map<string, ManifestEntry>;
  /** Each names the file, the line, the object, the field and the reason, as far as they are known. */
  problems: string[];
  /** Objects of kinds that do not concern Grovecast. */
  others: number;
}

type Fields = Record<string, unknown>;
type Path = PropertyKey[];

/** Problems travel in the fleet's status, so those of one file are bounded in number and length. */
const MAX_PROBLEMS = 100;
const MAX_PROBLEM_LENGTH = 1_000;

const METADATA_FIELDS = new Set(
  `name namespace labels annotations generateName uid resourceVersion generation creationTimestamp deletionTimestamp
   deletionGracePeriodSeconds finalizers ownerReferences managedFields selfLink`.split(/\s+/),
);

/** Known by name, so that a misspelt Node or Pod is not passed over as one of them. */
const OTHER_CORE_KINDS = new Set(
  `ConfigMap Secret Service ServiceAccount Endpoints Event LimitRange ResourceQuota PersistentVolume
   PersistentVolumeClaim PodTemplate ReplicationController Binding ComponentStatus`.split(/\s+/),
);

const isFields = (value: unknown): value is Fields =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** As for the API server, a field with no value is a field that was left out. */
function withoutNulls(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutNulls);
  if (!isFields(value)) return value;
  return Object.fromEntries(
    Object.entries(value).flatMap(([key, field]) => (field === null ? [] : [[key, withoutNulls(field)]])),
  );
}

/** Returns the kind if it is one that the planner reads, or else what is wrong with the object's type, if anything. */
function classify({ apiVersion, kind, type }: Fields): ObjectKind | FieldError | undefined {
  if (typeof kind !== 'string') return { path: ['kind'], reason: 'is required' };
  if (typeof apiVersion !== 'string') return { path: ['apiVersion'], reason: 'is required' };
  if (!/^([a-z0-9.-]+\/v\d+((alpha|beta)\d+)?|v1)$/.test(apiVersion)) {
    return { path: ['apiVersion'], reason: `must be v1, or a group and a version such as ${API_VERSION}` };
  }
  if (apiVersion === 'v1' && !isKind(kind)) {
    if (kind === 'Node' || kind === 'Pod' || kind === 'Namespace') return kind;
    if (kind === 'Secret' && type === PEER_SECRET_TYPE) return kind;
    return OTHER_CORE_KINDS.has(kind) ? undefined : { path: ['kind'], reason: 'is not a kind of apiVersion v1' };
  }
  if (isKind(kind))
    return apiVersion === API_VERSION ? kind : { path: ['apiVersion'], reason: `must be ${API_VERSION}` };
  return apiVersion.split('/')[0] === API_GROUP
    ? { path: ['kind'], reason: `must be one of ${KIND_NAMES.join(', ')}` }
    : undefined;
}

/** Where the field is in the text, or else the nearest thing that holds it. */
function offsetOf(document: Document, path: Path): number {
  let node: unknown = document.contents;
  let offset = document.contents?.range?.[0] ?? 0;
  for (const step of path) {
    const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && key.value === step) : undefined;
    const place = pair?.key ?? (isSeq(node) ? node.items[step as number] : undefined);
    if (!isNode(place)) break;
    offset = place.range?.[0] ?? offset;
    node = pair ? pair.value : place;
  }
  return offset;
}

function collect(manifest: Manifest, value: unknown, path: Path, complain: (path: Path, text: string) => void): void {
  if (Array.isArray(value)) {
    for (const [index, item] of value.entries()) collect(manifest, item, [...path, index], complain);
    return;
  }
  if (!isFields(value)) return complain(path, 'expected an object with apiVersion and kind');
  if (typeof value.kind === 'string' && value.kind.endsWith('List') && Array.isArray(value.items)) {
    // The items of a typed list, such as a PodList, may leave their type out.
    const type =
      value.kind === 'List' ? {} : { apiVersion: value.apiVersion, kind: value.kind.slice(0, -'List'.length) };
    const items = value.items.map((item) => (isFields(item) ? { ...type, ...item } : item));
    return collect(manifest, items, [...path, 'items'], complain);
  }

  const kind = classify(value);
  if (kind === undefined) return void manifest.others++;
  const metadata = isFields(value.metadata) ? { ...value.metadata } : {};
  if (typeof kind === 'string') metadata.namespace = isNamespaced(kind) ? metadata.namespace || 'default' : undefined;
  const key = keyOf({
    namespace: metadata.namespace as string | undefined,
    name: String(metadata.name ?? '(no name)'),
  });
  const id = `${value.kind ?? 'object'} ${key}`;
  const refuse = (errors: FieldError[]): void => {
    for (const issue of errors) complain([...path, ...issue.path], `${id}: ${describeFieldError(issue)}`);
  };
  if (typeof kind !== 'string') return refuse([kind]);

  const strays = Object.keys(metadata).filter((field) => !METADATA_FIELDS.has(field));
  const reading = readObject(kind, { ...value, metadata });
  refuse(strays.map((field) => ({ path: ['metadata', field], reason: 'unknown field' })));
  if ('errors' in reading) refuse(reading.errors);
  else if (manifest.entries.has(id)) refuse([{ path: [], reason: 'is declared twice; the first is used' }]);
  else if (strays.length === 0)
    manifest.entries.set(id, { kind, key, object: reading.object, ...(isKind(kind) && { written: value }) });
}

/** jq prints objects one after another, which kubectl reads and YAML does not. Line numbers stay as they are. */
function separateJsonObjects(text: string): string {
  return text.trimStart().startsWith('{') ? text.replace(/(\}\s*\n)\{/g, '$1--- {') : text;
}

/** The reason stands at the end. */
function shortened(text: string): string {
  const half = MAX_PROBLEM_LENGTH / 2;
  return text.length > MAX_PROBLEM_LENGTH ? `${text.slice(0, half)}...${text.slice(-half)}` : text;
}

/** Reads YAML or JSON with any number of documents and lists. What is wrong with one object costs no other. */
export function parseManifest(name: string, bytes: Buffer): Manifest {
  const manifest: Manifest = { entries: new Map(), problems: [], others: 0 };
  if (bytes.length > MAX_MANIFEST_BYTES) return { ...manifest, problems: [`${name}: ${TOO_LONG}`] };
  const lineCounter = new LineCounter();
  const aliased = { values: 0 };
  let problems = 0;
  const report = (offset: () => number, text: string): void => {
    if (++problems <= MAX_PROBLEMS)
      manifest.problems.push(`${name}:${lineCounter.linePos(offset()).line}: ${shortened(text)}`);
  };
  const read = (document: Document): void => {
    const [error] = document.errors;
    if (error) return report(() => error.pos[0], `not valid YAML: ${error.message}`);
    try {
      checkDocument(document, aliased);
      const value = withoutNulls(document.toJS({ maxAliasCount: -1 }));
      if (value !== null) collect(manifest, value, [], (path, text) => report(() => offsetOf(document, path), text));
    } catch (cause) {
      if (cause instanceof Rejection) report(() => cause.offset, cause.message);
      else report(() => offsetOf(document, []), `not valid YAML: ${messageOf(cause)}`);
    }
  };
  try {
    for (const document of documentsIn(separateJsonObjects(decodeManifest(bytes)), lineCounter.addNewLine))
      read(document);
  } catch (cause) {
    if (!(cause instanceof Rejection)) throw cause;
    report(() => cause.offset, cause.message);
  }
  if (problems > MAX_PROBLEMS) manifest.problems.push(`${name}: and ${problems - MAX_PROBLEMS} more`);
  return manifest;
}
