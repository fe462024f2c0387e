import type { Base } from '../paths/context.ts';
import type { ControlChannel } from '../paths/control-channel.ts';
import type { Paths } from '../paths/paths.ts';

/** What the protocols above the router share. `control` and `paths` are replaced when the node moves. */
export interface Context extends Base {
  readonly control: ControlChannel;
  readonly paths: Paths;
}
