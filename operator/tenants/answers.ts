import type { Answer, QueryName, Question } from '../../bus/view.ts';
import type { Controller } from '../controller/controller.ts';
import type { Situation } from '../plan/situation.ts';
import { tenantEvents, tenantView } from '../plan/status/tenant-view.ts';

type Filters = {
  [Name in QueryName]?: (answer: Answer<Name>, namespace: string, situation: Situation) => Answer<Name>;
};

/** For the answers that say more than their question's namespace may know. */
const FILTERS: Filters = { status: tenantView, events: tenantEvents };

export async function answerTenant<Name extends QueryName>(
  controller: Controller,
  name: Name,
  question: Question<Name>,
  namespace: string,
): Promise<Answer<Name>> {
  const answer = await controller.answer(name, { ...question, namespace });
  return FILTERS[name]?.(answer, namespace, controller.situation()) ?? answer;
}
