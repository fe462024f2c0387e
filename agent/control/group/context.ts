import type { OverlayTables } from '../../forward/trees.ts';
import type { RouterContext } from '../router/context.ts';
import type { Router } from '../router/router.ts';
import type { TransitTable } from '../transit/transit-table.ts';

/** What the groups of one node share. */
export interface GroupContext extends RouterContext, OverlayTables {
  readonly router: Router;
  readonly transitTable: TransitTable;
  /** No neighbour answered at the last refresh. */
  readonly isCutOff: boolean;
  /** The node is leaving all its trees, to stop or to move. */
  readonly isWithdrawing: boolean;
}
