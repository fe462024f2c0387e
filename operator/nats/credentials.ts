/** The Secret of the bundled NATS. The server mounts `tls.crt`, `tls.key`, `ca.crt`, `auth.conf` and `tls.conf`, and the operator reads the rest. */
import { nkeys } from '@nats-io/transport-node';
import { z } from 'zod';
import { expiryOf, selfSigned } from './certificate.ts';

const DAY_MS = 86_400_000;
/** A certificate stays valid this long after it is due for renewal, in case no operator runs then. */
const MARGIN_MS = 30 * DAY_MS;

const TLS_CONFIG = `tls: ${JSON.stringify({ cert_file: '/etc/nats/secret/tls.crt', key_file: '/etc/nats/secret/tls.key', timeout: 4 })}\n`;

export const ACCOUNT = 'GROVECAST';
export const PING_SUBJECT = '$SYS.REQ.SERVER.PING.VARZ';
export const reloadSubject = (server: string): string => `$SYS.REQ.SERVER.${server}.RELOAD`;

const pem = z.string().startsWith('-----BEGIN ');

export const credentials = z
  .looseObject({
    version: z.literal('1'),
    'operator.nk': z.string(),
    'issuer.nk': z.string(),
    'system.nk': z.string(),
    'auth.conf': z.string(),
    'tls.conf': z.string(),
    'tls.crt': pem,
    'tls.key': pem,
    'next.crt': pem,
    'next.key': pem,
    /** The last, the present and the next. So clients trust each long before the server shows it. */
    'ca.crt': pem,
    renewed: z.iso.datetime(),
    /** Always written empty. The release 9a909bb needs the key, and notes there since when it has kept the server open. */
    opened: z.string(),
  })
  .catchall(z.string());

export type Credentials = z.infer<typeof credentials>;

export interface CertificateSettings {
  hosts: string[];
  periodMs: number;
}

/** The operator and its helper for reloads are known by their keys. The operator authenticates all other clients. */
function serverConfig(operator: string, issuer: string, system: string): string {
  const permissions = { publish: [PING_SUBJECT, reloadSubject('*')], subscribe: ['_INBOX.>'] };
  const settings = {
    accounts: { [ACCOUNT]: { users: [{ nkey: operator }] }, SYS: { users: [{ nkey: system, permissions }] } },
    system_account: 'SYS',
    authorization: { timeout: 4, auth_callout: { issuer, account: ACCOUNT, auth_users: [operator, system] } },
  };
  return Object.entries(settings)
    .map(([key, value]) => `${key}: ${JSON.stringify(value)}\n`)
    .join('');
}

const issue = (
  { hosts, periodMs }: CertificateSettings,
  nowMs: number,
  periods: number,
): ReturnType<typeof selfSigned> => selfSigned(hosts, nowMs - DAY_MS, nowMs + periods * periodMs + MARGIN_MS);

export function newCredentials(terms: CertificateSettings, nowMs: number): Credentials {
  const [operator, issuer, system] = [nkeys.createUser(), nkeys.createAccount(), nkeys.createUser()];
  const seedOf = (pair: typeof operator): string => Buffer.from(pair.getSeed()).toString();
  const [current, next] = [issue(terms, nowMs, 1), issue(terms, nowMs, 2)];
  return {
    version: '1',
    'operator.nk': seedOf(operator),
    'issuer.nk': seedOf(issuer),
    'system.nk': seedOf(system),
    'auth.conf': serverConfig(operator.getPublicKey(), issuer.getPublicKey(), system.getPublicKey()),
    'tls.conf': TLS_CONFIG,
    opened: '',
    'tls.crt': current.certificate,
    'tls.key': current.key,
    'next.crt': next.certificate,
    'next.key': next.key,
    'ca.crt': current.certificate + next.certificate,
    renewed: new Date(nowMs).toISOString(),
  };
}

/** Undefined until renewal is due. */
export function renewed(old: Credentials, terms: CertificateSettings, nowMs: number): Credentials | undefined {
  if (nowMs < Math.min(Date.parse(old.renewed) + terms.periodMs, expiryOf(old['tls.crt']) - MARGIN_MS / 2))
    return undefined;
  const next = issue(terms, nowMs, 2);
  return {
    ...old,
    'tls.crt': old['next.crt'],
    'tls.key': old['next.key'],
    'next.crt': next.certificate,
    'next.key': next.key,
    'ca.crt': old['tls.crt'] + old['next.crt'] + next.certificate,
    renewed: new Date(nowMs).toISOString(),
  };
}

/** The release 9a909bb went without TLS while there were agents that had no token. */
export const isOpen = (known: Credentials): boolean => !known['tls.conf'].startsWith('tls:');

/** Undefined unless the Secret was stored open. */
export const closed = (old: Credentials): Credentials | undefined =>
  isOpen(old) ? { ...old, opened: '', 'tls.conf': TLS_CONFIG } : undefined;
