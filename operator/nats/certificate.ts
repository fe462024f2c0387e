/** Node can check certificates but not make them, so this writes the DER of RFC 5280 for the one kind that is needed. */
import { generateKeyPairSync, randomBytes, sign, X509Certificate } from 'node:crypto';

export interface CertificateAndKey {
  certificate: string;
  key: string;
}

const Tag = { integer: 2, bits: 3, octets: 4, oid: 6, text: 12, utcTime: 23, time: 24, sequence: 0x30, set: 0x31 };
const OID = {
  ecdsaWithSha256: '2a8648ce3d040302',
  commonName: '550403',
  alternativeName: '551d11',
  basicConstraints: '551d13',
  extendedKeyUsage: '551d25',
  serverAuth: '2b06010505070301',
  clientAuth: '2b06010505070302',
};

function der(tag: number, ...parts: Buffer[]): Buffer {
  const content = Buffer.concat(parts);
  const { length } = content;
  const size = length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.of(tag, ...size), content]);
}

const sequence = (...parts: Buffer[]): Buffer => der(Tag.sequence, ...parts);
const oid = (name: keyof typeof OID): Buffer => der(Tag.oid, Buffer.from(OID[name], 'hex'));
const extension = (name: keyof typeof OID, value: Buffer): Buffer => sequence(oid(name), der(Tag.octets, value));

function time(ms: number): Buffer {
  const digits = new Date(ms).toISOString().replace(/[-:T]|\.\d+/g, '');
  return digits < '2050' ? der(Tag.utcTime, Buffer.from(digits.slice(2))) : der(Tag.time, Buffer.from(digits));
}

/** For servers of those names, toward clients and toward each other. It signs itself and nothing else, and is trusted as it is. */
export function selfSigned(hosts: string[], fromMs: number, untilMs: number): CertificateAndKey {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const serial = Buffer.concat([Buffer.of(1), randomBytes(15)]);
  // Several are trusted at a time, and are told apart by name.
  const name = sequence(
    der(Tag.set, sequence(oid('commonName'), der(Tag.text, Buffer.from(`grovecast-nats-${serial.toString('hex')}`)))),
  );
  const algorithm = sequence(oid('ecdsaWithSha256'));
  const extensions = [
    extension('alternativeName', sequence(...hosts.map((host) => der(0x82, Buffer.from(host))))),
    extension('basicConstraints', sequence()),
    extension('extendedKeyUsage', sequence(oid('serverAuth'), oid('clientAuth'))),
  ];
  const signed = sequence(
    der(0xa0, der(Tag.integer, Buffer.of(2))),
    der(Tag.integer, serial),
    algorithm,
    name,
    sequence(time(fromMs), time(untilMs)),
    name,
    publicKey.export({ type: 'spki', format: 'der' }),
    der(0xa3, sequence(...extensions)),
  );
  const whole = sequence(signed, algorithm, der(Tag.bits, Buffer.of(0), sign('sha256', signed, privateKey)));
  return {
    certificate: new X509Certificate(whole).toString(),
    key: String(privateKey.export({ type: 'pkcs8', format: 'pem' })),
  };
}

export const expiryOf = (certificate: string): number => new X509Certificate(certificate).validToDate.getTime();
