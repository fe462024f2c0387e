import { QUERIES, type QueryName, type Question } from '../../bus/view.ts';
import { UserError } from '../../runtime/errors.ts';
import { describeFieldErrors, fieldErrorsOf } from './read-object.ts';

/** Checks the parameters of a query that has come over HTTP. */
export function readQuestion<Name extends QueryName>(name: Name, parameters: Record<string, string>): Question<Name> {
  const { data, error } = QUERIES[name].question.safeParse(parameters);
  if (error) throw new UserError(describeFieldErrors(error.issues.flatMap(fieldErrorsOf)));
  return data as Question<Name>;
}
