import {
  Composer,
  type Document,
  isAlias,
  isCollection,
  isMap,
  isNode,
  isPair,
  isScalar,
  Lexer,
  Parser,
  type YAMLMap,
} from 'yaml';

const MAX_DEPTH = 64;
/** Each takes some hundred bytes while its document is read. A Pod as kubectl prints it has about a thousand. */
const MAX_TOKENS = 1_000_000;
/** The library's time grows with their square. */
const MAX_REFERENCES = 2_000;
/** In a whole file. A long text counts for more than one. */
const MAX_ALIASED_VALUES = 1_000_000;
const CHARACTERS_PER_VALUE = 64;
/** Only the first of a document is reported. */
const MAX_ERRORS = 1_000;

const TOO_DEEP = `is nested more than ${MAX_DEPTH} deep`;
const figure = (count: number): string => count.toLocaleString('en-US');

/** Why the text is not read, and the place. */
export class Rejection extends Error {
  readonly offset: number;

  constructor(offset: number, message: string) {
    super(message);
    this.offset = offset;
  }
}

/** Gives one document at a time. Throws a Rejection before one can use up the stack or the memory, and the rest is not read. */
export function* documentsIn(text: string, onNewLine: (offset: number) => void): Generator<Document.Parsed> {
  const [parser, composer] = [
    new Parser(onNewLine),
    new Composer({ merge: true, uniqueKeys: false, logLevel: 'error' }),
  ];
  let [tokens, errors, strays] = [0, 0, 0];
  // The composer has no option for this, and keeps each error with its stack.
  const onError: (...details: unknown[]) => void = Reflect.get(composer, 'onError');
  Reflect.set(composer, 'onError', (...details: unknown[]) => ++errors > MAX_ERRORS || onError(...details));

  const excess = (): string | undefined => {
    // The stack also holds the document, and a scalar.
    if (parser.stack.length > MAX_DEPTH + 2) return TOO_DEEP;
    if (tokens > MAX_TOKENS) return `has a document of more than ${figure(MAX_TOKENS)} tokens; split it with ---`;
    return strays > MAX_ERRORS ? 'is not YAML' : undefined;
  };
  onNewLine(0);
  for (const lexeme of new Lexer().lex(text)) {
    tokens++;
    for (const token of parser.next(lexeme)) {
      if (token.type === 'document') tokens = errors = 0;
      if (token.type === 'error') strays++;
      yield* composer.next(token);
    }
    const reason = excess();
    if (!reason) continue;
    yield* composer.end();
    throw new Rejection(parser.offset - lexeme.length, `${reason}, so the rest of the file is not read`);
  }
  for (const token of parser.end()) yield* composer.next(token);
  yield* composer.end();
}

/** The library's own check takes time that grows with the square of a mapping's keys. */
function checkKeys({ items }: YAMLMap): void {
  const seen = new Set<unknown>();
  for (const { key } of items) {
    if (!isScalar(key)) continue;
    if (seen.has(key.value)) throw new Rejection(key.range?.[0] ?? 0, 'not valid YAML: Map keys must be unique');
    seen.add(key.value);
  }
}

interface Extent {
  values: number;
  depth: number;
}

/** Throws a Rejection if the document repeats a key, or would be too much with its aliases written out. `aliased` counts for the whole file. */
export function checkDocument(document: Document, aliased: { values: number }): void {
  /** Undefined while the anchor's own value is being measured. */
  const anchors = new Map<string, Extent | undefined>();
  let [references, values] = [0, aliased.values];
  const measure = (node: unknown, level: number): Extent => {
    if (!isNode(node)) return { values: 0, depth: 0 };
    const refuse = (reason: string): never => {
      throw new Rejection(node.range?.[0] ?? 0, reason);
    };
    if ((isAlias(node) || node.anchor) && ++references > MAX_REFERENCES)
      refuse(`has a document with more than ${figure(MAX_REFERENCES)} anchors and aliases`);
    if (isAlias(node)) {
      const extent = anchors.has(node.source) ? anchors.get(node.source) : { values: 0, depth: 0 };
      if (!extent) return refuse(`has the alias *${node.source} inside its own anchor`);
      values += extent.values;
      if (values > MAX_ALIASED_VALUES)
        refuse(`has aliases that stand for more than ${figure(MAX_ALIASED_VALUES)} values`);
      return level + extent.depth > MAX_DEPTH ? refuse(TOO_DEEP) : extent;
    }
    if (node.anchor) anchors.set(node.anchor, undefined);
    const extent = { values: 1, depth: Number(isCollection(node)) };
    if (level + extent.depth > MAX_DEPTH) refuse(TOO_DEEP);
    if (isMap(node)) checkKeys(node);
    if (isScalar(node)) extent.values += Math.floor((node.source?.length ?? 0) / CHARACTERS_PER_VALUE);
    for (const item of isCollection(node) ? node.items : []) {
      for (const part of isPair(item) ? [item.key, item.value] : [item]) {
        const inner = measure(part, level + 1);
        extent.values += inner.values;
        extent.depth = Math.max(extent.depth, inner.depth + 1);
      }
    }
    // An anchor of the same name further in has taken its place.
    if (node.anchor && !anchors.get(node.anchor)) anchors.set(node.anchor, extent);
    return extent;
  };
  measure(document.contents, 0);
  aliased.values = values;
}
