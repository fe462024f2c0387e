/** Building blocks for control messages. Numbers are big-endian. A read past the end throws a RangeError. */

export interface Cursor {
  buffer: Buffer;
  offset: number;
}

export interface Codec<T> {
  write(cursor: Cursor, value: T): void;
  read(cursor: Cursor): T;
}

export type ValueOf<C> = C extends Codec<infer T> ? T : never;

/** Undefined if the bytes end too soon, or a field holds what it cannot. */
export function decoded<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}

export function unsigned(bytes: number): Codec<number> {
  return {
    write(cursor, value): void {
      cursor.offset = cursor.buffer.writeUIntBE(value, cursor.offset, bytes);
    },
    read(cursor): number {
      cursor.offset += bytes;
      return cursor.buffer.readUIntBE(cursor.offset - bytes, bytes);
    },
  };
}

export const u8 = unsigned(1);
export const u16 = unsigned(2);
export const u32 = unsigned(4);

/** Stores a `T` as the `Wire` value that `inner` knows. */
export function mapped<T, Wire>(inner: Codec<Wire>, toWire: (value: T) => Wire, fromWire: (wire: Wire) => T): Codec<T> {
  return {
    write: (cursor, value) => inner.write(cursor, toWire(value)),
    read: (cursor) => fromWire(inner.read(cursor)),
  };
}

export const flag: Codec<boolean> = mapped(u8, Number, Boolean);

/** A length of two bytes, then that many bytes. */
export const bytes: Codec<Buffer> = {
  write(cursor, value): void {
    u16.write(cursor, value.length);
    cursor.buffer.set(value, cursor.offset);
    cursor.offset += value.length;
  },
  read(cursor): Buffer {
    const length = u16.read(cursor);
    cursor.offset += length;
    if (cursor.offset > cursor.buffer.length) throw new RangeError('a field runs past the end of its message');
    return cursor.buffer.subarray(cursor.offset - length, cursor.offset);
  },
};

/** Enough for any name in Kubernetes. */
const MAX_TEXT_BYTES = 255;

/** What is read is kept and passed on, so it must be short, and must not grow as bad UTF-8 does. */
function textIn(wire: Buffer): string {
  const value = wire.toString();
  if (wire.length > MAX_TEXT_BYTES || Buffer.byteLength(value) !== wire.length)
    throw new RangeError('a text is too long, or no UTF-8');
  return value;
}

export const text: Codec<string> = mapped(bytes, (value: string) => Buffer.from(value), textIn);

export function list<T>(item: Codec<T>): Codec<T[]> {
  return {
    write(cursor, values): void {
      u16.write(cursor, values.length);
      for (const value of values) item.write(cursor, value);
    },
    read(cursor): T[] {
      const values: T[] = [];
      for (let left = u16.read(cursor); left > 0; left--) values.push(item.read(cursor));
      return values;
    },
  };
}

export function optional<T>(inner: Codec<T>): Codec<T | undefined> {
  return {
    write(cursor, value): void {
      flag.write(cursor, value !== undefined);
      if (value !== undefined) inner.write(cursor, value);
    },
    read: (cursor) => (flag.read(cursor) ? inner.read(cursor) : undefined),
  };
}

/** For a message's last fields, which its sender may leave out, or which the release 9a909bb does not know. */
export function appended<T>(inner: Codec<T>): Codec<T | undefined> {
  return {
    write(cursor, value): void {
      if (value !== undefined) inner.write(cursor, value);
    },
    read: (cursor) => (cursor.offset < cursor.buffer.length ? inner.read(cursor) : undefined),
  };
}

/** The fields, in the order in which they are given. */
export function record<T extends object>(fields: { [Name in keyof T]: Codec<T[Name]> }): Codec<T> {
  const names = Object.keys(fields) as (keyof T)[];
  return {
    write(cursor, value): void {
      for (const name of names) fields[name].write(cursor, value[name]);
    },
    read(cursor): T {
      const value = {} as T;
      for (const name of names) value[name] = fields[name].read(cursor);
      return value;
    },
  };
}
