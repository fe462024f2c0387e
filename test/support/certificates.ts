import { join } from 'node:path';
import { execute } from '../../fleet/tools/execute.ts';

/** The paths of two PEM files. */
export interface Certificate {
  certificate: string;
  key: string;
}

/** Has OpenSSL make one for the common name `name`. Without an issuer it signs itself. */
export async function makeCertificate(
  folder: string,
  name: string,
  issuer: Certificate | undefined,
  extensions: string[] = ['extendedKeyUsage=clientAuth'],
): Promise<Certificate> {
  const made = { certificate: join(folder, `${name}.crt`), key: join(folder, `${name}.key`) };
  await execute('openssl', [
    ...'req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'.split(' '),
    ...['-subj', `/CN=${name}`, '-out', made.certificate, '-keyout', made.key],
    ...(issuer ? ['-CA', issuer.certificate, '-CAkey', issuer.key] : []),
    ...extensions.flatMap((extension) => ['-addext', extension]),
  ]);
  return made;
}

export const makeAuthority = (folder: string, name: string, issuer?: Certificate): Promise<Certificate> =>
  makeCertificate(folder, name, issuer, ['basicConstraints=critical,CA:TRUE', 'keyUsage=keyCertSign']);
