import type { ControlContext } from '../paths/context.ts';
import type { ControlChannel } from '../paths/control-channel.ts';
import type { Paths } from '../paths/paths.ts';

/** What the protocols above the router share. `control` and `paths` are replaced when the node moves. */
export interface RouterContext extends ControlContext {
  readonly control: ControlChannel;
  readonly paths: Paths;
}
