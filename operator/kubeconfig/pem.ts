import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { messageOf, orUndefined, UserError } from '../../runtime/errors.ts';

/** A kubeconfig gives a certificate or a key as a path in `field`, or in base64 in `field`-data. Undefined if it has neither. */
export function pemIn<Field extends string>(
  entry: Partial<Record<NoInfer<Field> | `${NoInfer<Field>}-data`, string>>,
  field: Field,
): string | undefined {
  const [path, data] = [entry[field], entry[`${field}-data`]];
  if (path && data) throw new UserError(`the kubeconfig has both ${field} and ${field}-data; remove one`);
  try {
    return path ? readFileSync(path, 'utf8') : data ? Buffer.from(data, 'base64').toString() : undefined;
  } catch (error) {
    throw new UserError(`cannot read the kubeconfig's ${field}: ${messageOf(error)}`);
  }
}

/** Node would pass over what is no certificate, and then blame the server. */
export function authorityIn<Field extends string>(
  entry: Parameters<typeof pemIn<Field>>[0],
  field: Field,
): string | undefined {
  const pem = pemIn(entry, field);
  if (pem === undefined || orUndefined(() => new X509Certificate(pem))) return pem;
  throw new UserError(`the kubeconfig's ${field} holds no certificate in PEM`);
}
