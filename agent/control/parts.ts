import type { Contact } from '../wire/contact.ts';
import type { Keyring } from '../wire/keyring.ts';
import type { Transit } from './group/outlets.ts';
import type { Choice } from './paths/choice.ts';
import type { Context } from './paths/context.ts';
import { Survey } from './paths/survey.ts';
import { Reflector } from './reflection/reflector.ts';
import type { Pipelines } from './router/pipeline.ts';
import { Router, type RouterListener } from './router/router.ts';
import { Tracer } from './router/tracer.ts';
import { Passages } from './transit/passages.ts';
import { PaintTable } from './tree/paint-table.ts';

/** All of an overlay that depends on where the node is. */
export interface Parts extends Transit {
  router: Router;
  paintTable: PaintTable;
  reflector: Reflector;
  survey: Survey;
  tracer: Tracer;
}

/** The context gets the new router's `control` and `paths`. */
export function makeParts(
  context: Context,
  keyring: Keyring,
  pipelines: Pipelines,
  listener: RouterListener,
  legToward: (goal: Contact, group: number) => Choice,
): Parts {
  const router = new Router(context, keyring, pipelines, listener);
  const { control, paths, envelopes, interfaces } = router;
  Object.assign(context, { control, paths });
  const passages = new Passages(context);
  return {
    router,
    envelopes,
    interfaces,
    passages,
    paintTable: new PaintTable(context),
    reflector: new Reflector(context, passages, envelopes),
    survey: new Survey(context),
    tracer: new Tracer(context, router, legToward),
  };
}
