import { BlockList, isIP } from 'node:net';
import { orUndefined, UserError } from '../../runtime/errors.ts';

export const hostOf = (url: URL): string => url.hostname.replace(/^\[|\]$/g, '');

const DEFAULT_PORTS: Record<string, number> = { 'http:': 80, 'https:': 443, 'socks5:': 1080, 'socks5h:': 1080 };
export const portOf = (url: URL): number => Number(url.port || DEFAULT_PORTS[url.protocol]);

const familyOf = (address: string): 'ipv4' | 'ipv6' => (isIP(address) === 6 ? 'ipv6' : 'ipv4');

/** False unless `host` is an address, and `range` an address or a prefix that holds it. */
function isWithin(host: string, range: string): boolean {
  const [first = '', length = isIP(first) === 6 ? 128 : 32] = range.split('/');
  const list = new BlockList();
  orUndefined(() => list.addSubnet(first, Number(length), familyOf(first)));
  return list.check(host, familyOf(host));
}

/** An entry of NO_PROXY is `*`, a prefix, or with an optional port an address, a domain, or with `.` or `*.` its subdomains only. */
function exempts(entry: string, url: URL): boolean {
  const host = hostOf(url);
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:]+)):(\d+)$/.exec(entry) ?? [];
  const pattern = bracketed ?? plain ?? entry;
  if (entry === '*') return true;
  if (!pattern || (port && Number(port) !== portOf(url))) return false;
  if (isIP(host)) return isWithin(host, pattern);
  const domain = pattern.replace(/^\*\./, '.');
  return domain.startsWith('.') ? host.endsWith(domain) : `.${host}`.endsWith(`.${domain}`);
}

/** The message leaves the URL out, since it may hold a password. */
export function parseProxy(text: string, source: string): URL {
  const url = URL.parse(text);
  if (url?.hostname && url.protocol in DEFAULT_PORTS) return url;
  throw new UserError(`${source} must be a URL with the scheme http, https or socks5`);
}

/** The proxy that a program in Go would take to `url`. Loopback is never proxied. */
export function proxyFromEnvironment(url: URL, env: NodeJS.ProcessEnv = process.env): URL | undefined {
  const variable = (name: string): string => env[name] || env[name.toLowerCase()] || '';
  const name = url.protocol === 'https:' ? 'HTTPS_PROXY' : 'HTTP_PROXY';
  const [proxy, host] = [variable(name), hostOf(url)];
  if (!proxy || host === 'localhost' || isWithin(host, '127.0.0.0/8') || isWithin(host, '::1')) return undefined;
  const entries = variable('NO_PROXY').toLowerCase().split(',');
  if (entries.some((entry) => exempts(entry.trim(), url))) return undefined;
  return parseProxy(proxy.includes('://') ? proxy : `http://${proxy}`, name);
}
