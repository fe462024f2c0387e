import { hash } from 'node:crypto';
import { z } from 'zod';
import { type NodeConfig, nodeConfig } from '../../bus/config.ts';
import type { SlicedJob } from './job-queue.ts';

/** The config, its assignment and that one's members are taken apart. What lies deeper, such as a group or a pod, is parsed whole. */
const SPLIT_DEPTH = 3;
const [QUOTE, BACKSLASH, COMMA, COLON, OPEN_OBJECT, CLOSE_OBJECT, OPEN_LIST, CLOSE_LIST] = Buffer.from('"\\,:{}[]');

/** What a config was made of. A part that is parsed whole is listed under the digests of its text as it came, and of its value's own. */
type Parts = Map<string, { value: unknown; key: string }>;

/**
 * Decodes and validates a node's config in small steps, and parses only the parts whose text is new. Any member of the assignment and any
 * element of its lists that has not changed is the same object as in the previous config, so its users can compare by identity.
 */
export class ConfigDecoder {
  #parts: Parts = new Map();

  /** Undefined if it is no valid config, or is laid out as `JSON.stringify` never does. The schema then has the last word. */
  *decode(json: Buffer): SlicedJob<NodeConfig | undefined> {
    const parser = new ConfigParser(json, this.#parts);
    try {
      const config = yield* parser.value(nodeConfig, []);
      if (parser.offset !== json.length) return undefined;
      this.#parts = parser.parts;
      return config as NodeConfig;
    } catch {
      return undefined;
    }
  }
}

/** One pass over one text. Its methods throw at anything unexpected. */
class ConfigParser {
  readonly parts: Parts = new Map();
  offset = 0;
  readonly #json: Buffer;
  readonly #previous: Parts;

  constructor(json: Buffer, previous: Parts) {
    this.#json = json;
    this.#previous = previous;
  }

  *value(schema: z.ZodType, path: string[]): SlicedJob<unknown> {
    const inner = schema instanceof z.ZodOptional || schema instanceof z.ZodNullable ? schema.unwrap() : schema;
    const opener = path.length < SPLIT_DEPTH && !inner._zod.def.checks?.length ? this.#json[this.offset] : undefined;
    if (inner instanceof z.ZodObject && opener === OPEN_OBJECT) return yield* this.#object(inner.shape, path);
    if (inner instanceof z.ZodArray && opener === OPEN_LIST) return yield* this.#list(inner.element as z.ZodType, path);
    yield;
    const text = this.#skipValue();
    const keyOf = (data: Buffer | string): string => `${path} ${hash('sha256', data, 'base64')}`;
    const textKey = keyOf(text);
    let part = this.#previous.get(textKey);
    if (!part) {
      const value = schema.parse(JSON.parse(text.toString()));
      // A config from the state file has its fields in another order than the operator's.
      const key = keyOf(JSON.stringify(value));
      part = this.#previous.get(key) ?? { value, key };
    }
    this.parts.set(textKey, part).set(part.key, part);
    return part.value;
  }

  *#object(shape: Record<string, z.ZodType>, path: string[]): SlicedJob<object> {
    const members: Record<string, unknown> = {};
    for (let isFirst = true; this.#hasNext(CLOSE_OBJECT, isFirst); isFirst = false) {
      const name = z.string().parse(JSON.parse(this.#skipValue().toString()));
      this.#expect(COLON);
      if (Object.hasOwn(shape, name)) members[name] = yield* this.value(shape[name] as z.ZodType, [...path, name]);
      else JSON.parse(this.#skipValue().toString());
    }
    for (const [name, schema] of Object.entries(shape)) {
      const fallback = name in members ? undefined : schema.parse(undefined);
      if (fallback !== undefined) members[name] = fallback;
    }
    return this.#reuse(members, path, (old) => {
      const names = Object.keys({ ...old, ...members });
      return names.every((name) => old[name] === members[name]);
    });
  }

  *#list(element: z.ZodType, path: string[]): SlicedJob<unknown[]> {
    const [list, elementPath]: [unknown[], string[]] = [[], [...path, '*']];
    while (this.#hasNext(CLOSE_LIST, list.length === 0)) list.push(yield* this.value(element, elementPath));
    return this.#reuse(
      list,
      path,
      (old) => old.length === list.length && old.every((each, index) => each === list[index]),
    );
  }

  #reuse<T>(fresh: T, path: string[], isSame: (old: T) => boolean): T {
    const key = String(path);
    const old = this.#previous.get(key)?.value as T | undefined;
    const value = old && isSame(old) ? old : fresh;
    this.parts.set(key, { value, key });
    return value;
  }

  /** Passes the bracket or comma before a container's next item, or else the container's end. */
  #hasNext(closer: number | undefined, isFirst: boolean): boolean {
    if (isFirst) this.offset++;
    const isEnd = this.#json[this.offset] === closer;
    if (isEnd || !isFirst) this.#expect(isEnd ? closer : COMMA);
    return !isEnd;
  }

  #expect(byte: number | undefined): void {
    if (this.#json[this.offset++] !== byte) throw new SyntaxError('not compact JSON');
  }

  /** Returns the text up to the next delimiter outside all strings and brackets. `JSON.parse` is what checks it. */
  #skipValue(): Buffer {
    const [json, start] = [this.#json, this.offset];
    let at = start;
    for (let depth = 0; at < json.length; at++) {
      const byte = json[at];
      if (byte === QUOTE) for (at++; at < json.length && json[at] !== QUOTE; ) at += json[at] === BACKSLASH ? 2 : 1;
      else if (byte === OPEN_OBJECT || byte === OPEN_LIST) depth++;
      else if (
        byte === CLOSE_OBJECT || byte === CLOSE_LIST ? depth-- === 0 : depth === 0 && (byte === COMMA || byte === COLON)
      )
        break;
    }
    this.offset = at;
    return json.subarray(start, at);
  }
}
