/** The bpf system call: maps, programs, and their links to interfaces (tcx, Linux 6.6). */
import { closeSync } from 'node:fs';
import { codeOf } from '../../runtime/errors.ts';
import { addressOf, bpf, bpfAside, mapShared, SystemError, writePointer } from './libc.ts';

const Command = {
  createMap: 0,
  lookup: 1,
  update: 2,
  delete: 3,
  nextKey: 4,
  load: 5,
  pin: 6,
  open: 7,
  describe: 15,
  query: 16,
  link: 28,
  relink: 29,
  unlink: 34,
};
/** Each kind's type and flags. A `shared` one is an array that the process maps into its memory. */
const MAP_KINDS = { hash: [1, 0], shared: [2, 0x400], perProcessor: [6, 0] } as const;
export const ProgramType = { socketFilter: 1, trafficControl: 3 };
export const Hook = { ingress: 46, egress: 47 };
const BEFORE_ALL = 8;
const ATTRIBUTE_BYTES = 128;
const MAX_CHAINED_PROGRAMS = 64;
const LOG_BYTES = 65_536;

/** By offset in `union bpf_attr`: a 32-bit number, a name, or a buffer from `Buffer.alloc` for a pointer. */
type AttributeFields = Record<number, number | string | Buffer>;

function attributes(fields: AttributeFields): Buffer {
  const encoded = Buffer.alloc(ATTRIBUTE_BYTES);
  for (const [offset, value] of Object.entries(fields)) {
    if (typeof value === 'number') encoded.writeUInt32LE(value, Number(offset));
    else if (typeof value === 'string') encoded.write(value, Number(offset), 15);
    else writePointer(encoded, Number(offset), addressOf(value));
  }
  // What it points to lives as long as it does.
  return Object.assign(encoded, { fields });
}

function call(action: string, command: number, fields: AttributeFields): number {
  const result = bpf(command, attributes(fields));
  if (result < 0) throw new SystemError(`cannot ${action}`, -result);
  return result;
}

function unlessAbsent<Result>(work: () => Result): Result | undefined {
  try {
    return work();
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw error;
    return undefined;
  }
}

const copyOf = (bytes: Buffer): Buffer => Buffer.alloc(bytes.length, bytes);
const cString = (text: string): Buffer => copyOf(Buffer.from(`${text}\0`));

/** A pinned object outlasts its descriptors. The path must be in a BPF file system. */
export const pin = (descriptor: number, path: string): void =>
  void call(`pin ${path}`, Command.pin, { 0: cString(path), 8: descriptor });

export const openPinned = (path: string): number | undefined =>
  unlessAbsent(() => call(`open ${path}`, Command.open, { 0: cString(path) }));

export interface MapShape {
  kind: keyof typeof MAP_KINDS;
  keyBytes: number;
  valueBytes: number;
  entries: number;
}

export class BpfMap {
  readonly descriptor: number;
  readonly #shape: MapShape;

  /** With `descriptor` it is one of that shape which exists already. */
  constructor(name: string, shape: MapShape, descriptor?: number) {
    const [type, flags] = MAP_KINDS[shape.kind];
    const fields = { 0: type, 4: shape.keyBytes, 8: shape.valueBytes, 12: shape.entries, 16: flags, 28: name };
    this.descriptor = descriptor ?? call('create a BPF map', Command.createMap, fields);
    this.#shape = shape;
  }

  /** The values of a `shared` one, whose size must be a multiple of 8. They stay mapped for as long as the process lives. */
  share(): ArrayBuffer {
    return mapShared(this.descriptor, this.#shape.entries * this.#shape.valueBytes);
  }

  get(key: Buffer): Buffer | undefined {
    const value = Buffer.alloc(this.#shape.valueBytes);
    return this.#onEntry(Command.lookup, key, value) === undefined ? undefined : value;
  }

  set(key: Buffer, value: Buffer): void {
    this.#onEntry(Command.update, key, copyOf(value));
  }

  delete(key: Buffer): void {
    this.#onEntry(Command.delete, key, 0);
  }

  keys(): Buffer[] {
    const keys: Buffer[] = [];
    for (;;) {
      const next = Buffer.alloc(this.#shape.keyBytes);
      if (this.#onEntry(Command.nextKey, keys.at(-1), next) === undefined) return keys;
      keys.push(next);
    }
  }

  #onEntry(command: number, key: Buffer | undefined, value: Buffer | 0): number | undefined {
    return unlessAbsent(() =>
      call('use a BPF map', command, { 0: this.descriptor, 8: key ? copyOf(key) : 0, 16: value }),
    );
  }
}

export class BpfProgram {
  readonly descriptor: number;
  readonly #id: number;

  constructor(name: string, type: number, instructions: Buffer) {
    const fields = { 0: type, 4: instructions.length / 8, 8: instructions, 16: cString('Apache-2.0'), 48: name };
    this.descriptor = bpf(Command.load, attributes(fields));
    if (this.descriptor < 0) {
      const log = Buffer.alloc(LOG_BYTES);
      bpf(Command.load, attributes({ ...fields, 24: 1, 28: log.length, 32: log }));
      // The verifier's last line has its statistics.
      const verdict = log.toString('latin1', 0, log.indexOf(0)).trim().split('\n').at(-2);
      throw new SystemError(`cannot load the BPF program ${name}${verdict ? ` (${verdict})` : ''}`, -this.descriptor);
    }
    const info = Buffer.alloc(8);
    call('describe a BPF program', Command.describe, { 0: this.descriptor, 4: info.length, 8: info });
    this.#id = info.readUInt32LE(4);
  }

  /** Puts it before all other programs there, and resolves to the link's descriptor. That takes the kernel milliseconds. */
  async attach(interfaceIndex: number, hook: number): Promise<number> {
    const fields = { 0: this.descriptor, 4: interfaceIndex, 8: hook, 12: BEFORE_ALL };
    const result = await bpfAside(Command.link, attributes(fields));
    if (result < 0) throw new SystemError('cannot attach a BPF program', -result);
    return result;
  }

  /** Takes the place of the link's program, between two packets. Returns false if its interface has gone. */
  takeOver(link: number): boolean {
    return bpf(Command.relink, attributes({ 0: link, 4: this.descriptor })) === 0;
  }

  isFirst(interfaceIndex: number, hook: number): boolean {
    const ids = Buffer.alloc(4 * MAX_CHAINED_PROGRAMS);
    bpf(Command.query, attributes({ 0: interfaceIndex, 4: hook, 16: ids, 24: MAX_CHAINED_PROGRAMS }));
    return ids.readUInt32LE(0) === this.#id;
  }
}

/** The link ends even if another process holds it too. */
export function detach(link: number): void {
  bpf(Command.unlink, attributes({ 0: link }));
  closeSync(link);
}
