import type { Assignment, GroupConfig } from '../../bus/config.ts';
import { controlSecret, groupSecret } from './derive.ts';
import { epochByte, type Generation, type Rotation } from './rotation.ts';

/** The keys that agents are given at this step of the rotation. */
export class Keys {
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
