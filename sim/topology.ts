/** What the simulator was given cannot be simulated. The message is for the user. */
export class ScenarioError extends Error {}

export interface Edge {
  ends: [string, string];
  delayMs: number;
}

export interface RouterMap {
  kind: 'routers';
  edges: Edge[];
}

export interface HostMatrix {
  kind: 'hosts';
  hosts: string[];
  roundTripsMs: number[][];
}

export type Topology = RouterMap | HostMatrix;

interface TextLine {
  number: number;
  fields: string[];
}

/** Nothing converges at longer delays, and no real path has them. */
const MAX_DELAY_MS = 60_000;
/** A name travels in control messages. This is the longest that a Kubernetes node may have. */
const MAX_NAME_LENGTH = 253;

const shown = (text: string): string => JSON.stringify(text.length > 40 ? `${text.slice(0, 40)}…` : text);

function fail({ number }: TextLine, problem: string): never {
  throw new ScenarioError(`line ${number}: ${problem}`);
}

function nameIn(line: TextLine, index: number): string {
  const name = line.fields[index] as string;
  if (name.length > MAX_NAME_LENGTH) fail(line, `${shown(name)} is longer than ${MAX_NAME_LENGTH} characters`);
  if (/[\p{Cc}\uFFFD]/u.test(name)) fail(line, `${shown(name)} is not text; save the file as UTF-8`);
  return name;
}

function delayIn(line: TextLine, index: number): number {
  const text = line.fields[index] as string;
  const isNumber = /^\+?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text);
  if (isNumber && Number(text) <= MAX_DELAY_MS) return Number(text);
  return fail(line, `${shown(text)} is not a number of milliseconds from 0 to ${MAX_DELAY_MS}`);
}

function parseEdges(lines: TextLine[]): RouterMap {
  const edges = lines.map((line): Edge => {
    if (line.fields.length !== 3)
      fail(line, `expected "router router milliseconds", but found ${line.fields.length} fields`);
    const ends: Edge['ends'] = [nameIn(line, 0), nameIn(line, 1)];
    if (ends[0] === ends[1]) fail(line, `links ${shown(ends[0])} to itself`);
    return { ends, delayMs: delayIn(line, 2) };
  });
  return { kind: 'routers', edges };
}

function parseMatrix(lines: TextLine[]): HostMatrix {
  const seen = new Set<string>();
  const roundTripsMs = lines.map((line) => {
    const host = nameIn(line, 0);
    if (seen.has(host)) fail(line, `${shown(host)} is listed twice`);
    seen.add(host);
    const count = line.fields.length - 1;
    if (count !== lines.length) fail(line, `has ${count} round-trip times, but the file has ${lines.length} hosts`);
    return lines.map((_, column) => delayIn(line, column + 1));
  });
  return { kind: 'hosts', hosts: [...seen], roundTripsMs };
}

/** The file's name decides the format if it ends in `.edges` or `.rtt`. Otherwise a matrix is known by its diagonal of zeros. */
export function parseTopology(fileName: string, text: string): Topology {
  const lines = text
    .split(/\r\n|\r|\n/)
    .map((line, index) => ({ number: index + 1, fields: line.replace(/(^|\s)#.*/, '').match(/\S+/g) ?? [] }))
    .filter(({ fields }) => fields.length > 0);
  if (lines.length === 0) throw new ScenarioError('holds no links and no hosts');
  const extension = /\.(edges|rtt)$/i.exec(fileName)?.[1]?.toLowerCase();
  const looksLikeMatrix = lines.slice(0, 2).every(({ fields }, row) => Number(fields[row + 1]) === 0);
  return extension === 'rtt' || (!extension && looksLikeMatrix) ? parseMatrix(lines) : parseEdges(lines);
}
