import { createHmac, hash } from 'node:crypto';

/** Everything here follows from its input, so every replica of the operator arrives at the same. */

export const ROOT_SECRET_BYTES = 32;

const derive = (root: Buffer, purpose: string): Buffer =>
  createHmac('sha256', root).update(`grovecast/v1/${purpose}`).digest();

export const controlSecret = (root: Buffer): string => derive(root, 'control').toString('base64');
export const groupSecret = (root: Buffer, identity: string): string =>
  derive(root, `secret/${identity}`).toString('base64');
export const groupId = (root: Buffer, identity: string): number => derive(root, `id/${identity}`).readUIntBE(0, 6);
export const tenantSignature = (root: Buffer, claim: string): string =>
  derive(root, `tenant/${claim}`).toString('base64url');

export const digestOf = (value: unknown): string => hash('sha256', JSON.stringify(value)).slice(0, 16);

/** A number below 2^48 that spreads names evenly. */
export const hashOf = (name: string): number => Number.parseInt(hash('sha256', name).slice(0, 12), 16);
