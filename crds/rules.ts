import type { z } from 'zod';

/** One constraint, stated for the API server (`cel`) and for offline checks (`holds`), with one message. */
export interface ValidationRule<T> {
  cel: string;
  holds: (value: T) => boolean;
  message: string;
}

export function withRules<S extends z.ZodType>(schema: S, ...rules: ValidationRule<z.output<S>>[]): S {
  const checked = rules.reduce((current, rule) => current.refine(rule.holds, rule.message), schema);
  return checked.meta({ 'x-kubernetes-validations': rules.map(({ cel, message }) => ({ rule: cel, message })) });
}

/** The pattern must mean the same in JavaScript and in RE2. */
export function matching(pattern: string, message: string): ValidationRule<string> {
  const expression = new RegExp(pattern);
  return { cel: `self.matches(r'${pattern}')`, holds: (text) => expression.test(text), message };
}

export function notMatching(pattern: string, message: string): ValidationRule<string> {
  const { cel, holds } = matching(pattern, message);
  return { cel: `!${cel}`, holds: (text) => !holds(text), message };
}

export function notStartingWith(prefix: string, message: string): ValidationRule<string> {
  return { cel: `!self.startsWith('${prefix}')`, holds: (text) => !text.startsWith(prefix), message };
}

export function distinct<Field extends string>(field: Field, message: string): ValidationRule<Record<Field, string>[]> {
  return {
    cel: `self.all(a, self.exists_one(b, a.${field} == b.${field}))`,
    holds: (items) => new Set(items.map((item) => item[field])).size === items.length,
    message,
  };
}
