/** Ends a run's output with one line for each failed test, since the full reports can be longer than a log's tail. */
export default class Recap {
  onTestRunEnd(modules) {
    for (const module of modules) {
      for (const test of module.children.allTests('failed')) {
        const cause = test.result().errors[0].message.split('\n')[0].slice(0, 160);
        process.stdout.write(`Failed: ${module.relativeModuleId} > ${test.name}: ${cause}\n`);
      }
    }
  }
}
