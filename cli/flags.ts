/** Parsers for the values of flags. */
import { InvalidArgumentError } from 'commander';
import type { ListenAddress } from '../runtime/http.ts';

export const DECIMAL = '\\d+(?:\\.\\d+)?';

export function within(
  least: number,
  most: number,
  kind: 'whole number' | 'number' = 'number',
): (text: string) => number {
  return (text) => {
    const isValid = new RegExp(`^${kind === 'number' ? DECIMAL : '\\d+'}$`).test(text);
    if (isValid && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Expected a ${kind} from ${least} to ${most}.`);
  };
}

export function listenAddress(text: string): ListenAddress | false {
  if (text === 'off') return false;
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:]*)):(\d{1,5})$/.exec(text) ?? [];
  if (!port || Number(port) > 65535) throw new InvalidArgumentError('Expected [HOST]:PORT, such as :9470, or off.');
  return { host: bracketed ?? (plain || undefined), port: Number(port) };
}

export function seconds(text: string): number {
  if (Number(text) > 0 && Number(text) <= 86_400) return Number(text);
  throw new InvalidArgumentError('Expected a number of seconds, up to 86400.');
}

export const repeated = (text: string, earlier: string[] = []): string[] => [...earlier, text];

export function labels(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const pairs = text.split(',').map((pair) => pair.split('='));
  if (pairs.every((pair) => pair.length === 2 && pair[0])) return { ...earlier, ...Object.fromEntries(pairs) };
  throw new InvalidArgumentError('Expected KEY=VALUE, such as grovecast.io/gateway=true.');
}
