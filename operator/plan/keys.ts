import { z } from 'zod';
import type { Assignment, GroupConfig } from '../../bus/config.ts';
import { controlSecret, groupSecret } from './inputs/derive.ts';

const generation = z.object({
  epoch: z.int().min(0),
  /** All its keys are derived from this. Absent in epoch 0, which uses the root secret. */
  seed: z.base64().length(44).optional(),
  /** The nodes that have been given it, each as the hash of its name and uid. */
  holders: z.array(z.int()),
  /** It has crossed a NATS that any pod could read. */
  isExposed: z.boolean().optional(),
});

/** At most one of `next` and `previous` is present. */
export const rotation = z.object({
  version: z.literal(1),
  current: generation,
  sinceMs: z.number(),
  next: generation.optional(),
  previous: generation.extend({ untilMs: z.number().optional() }).optional(),
});

export type Generation = z.infer<typeof generation>;

export type Rotation = z.infer<typeof rotation>;

export const epochByte = ({ epoch }: Pick<Generation, 'epoch'>): number => epoch % 256;

/** The keys that agents are given at this step of the rotation. */
export class EpochKeys {
  readonly ofFleet: Pick<Assignment, 'controlSecret' | 'epoch' | 'spare'>;
  readonly #current: Buffer;
  readonly #spare: Buffer | undefined;

  constructor(rootSecret: Buffer, rotation: Rotation | undefined) {
    const seedOf = (each: Generation | undefined): Buffer =>
      each?.seed ? Buffer.from(each.seed, 'base64') : rootSecret;
    const spare = rotation?.next ?? rotation?.previous;
    this.#current = seedOf(rotation?.current);
    this.#spare = spare && seedOf(spare);
    this.ofFleet = {
      controlSecret: controlSecret(this.#current),
      epoch: (rotation && epochByte(rotation.current)) || undefined,
      spare: spare && { epoch: epochByte(spare), controlSecret: controlSecret(seedOf(spare)) },
    };
  }

  ofGroup(identity: string): Pick<GroupConfig, 'secret' | 'spareSecret'> {
    return {
      secret: groupSecret(this.#current, identity),
      spareSecret: this.#spare && groupSecret(this.#spare, identity),
    };
  }
}
