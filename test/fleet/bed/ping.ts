/** Runs `grovecast ping -o json`. Returns its report with the members by node, and whether it exited with 1. */
export async function ping(bed, ...args: string[]) {
  const { output, hasFailed } = await bed.fleet.ask('ping', ...args, '-o', 'json').then(
    (text) => ({ output: text, hasFailed: false }),
    (error) => {
      const [, text] = /exited with 1\n(\{.*)/s.exec(error.message) ?? [];
      if (!text) throw error;
      return { output: text, hasFailed: true };
    },
  );
  const report = JSON.parse(output);
  return { ...report, hasFailed, members: Object.fromEntries(report.members.map((member) => [member.node, member])) };
}

export const statesOf = ({ members }) =>
  Object.fromEntries(Object.entries(members).map(([node, { state }]) => [node, state]));
