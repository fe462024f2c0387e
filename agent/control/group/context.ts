import type { OverlayTables } from '../../forward/trees.ts';
import type { Context } from '../router/context.ts';
import type { Router } from '../router/router.ts';
import type { Passages } from '../transit/passages.ts';

/** What the groups of one node share. */
export interface GroupContext extends Context, OverlayTables {
  readonly router: Router;
  readonly passages: Passages;
  /** No neighbour answered at the last refresh. */
  readonly isCutOff: boolean;
  /** The node is leaving all its trees, to stop or to move. */
  readonly isWithdrawing: boolean;
}
