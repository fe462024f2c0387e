import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { parse, stringify } from 'yaml';
import { OPERATOR_URL } from '../../../fleet/fleet.ts';
import { CORE_ADDRESS } from '../../../fleet/network.ts';
import { ensurePrograms } from '../../../fleet/tools.ts';
import { PACKAGE_ROOT } from '../../../runtime/package.ts';
import { until } from '../../support/until.ts';
import type { Bed } from './bed.ts';

const ALERTS = join(PACKAGE_ROOT, 'helm/grovecast/monitoring/alerts.yaml');
const LISTEN = `${CORE_ADDRESS}:9090`;

export const fetchPrometheus = () =>
  ensurePrograms({ prometheus: 'prometheus' }, (line) => process.stderr.write(`${line}\n`));

/** The same rules, labelled `hasty`, waiting a second for each minute. */
function hastyAlerts() {
  const rules = parse(readFileSync(ALERTS, 'utf8')).groups.flatMap((group) => group.rules);
  const hasty = (rule) => ({
    ...rule,
    for: rule.for?.replace(/m$/, 's').replace(/^30s$/, '1s'),
    labels: { hasty: 'yes' },
  });
  return { groups: [{ name: 'hasty', rules: rules.map(hasty) }] };
}

/** A real Prometheus, which scrapes the fleet and evaluates the chart's alerts until the fleet ends. */
export async function startPrometheus(bed: Bed) {
  await fetchPrometheus();
  const path = (name: string) => join(bed.fleet.folder, name);
  const targets = [new URL(OPERATOR_URL).host, ...Object.values(bed.nodes).map(({ address }) => `${address}:9471`)];
  const config = {
    global: { scrape_interval: '1s', evaluation_interval: '500ms' },
    rule_files: [ALERTS, path('hasty.yaml')],
    // As with the chart's PodMonitor, every target has a namespace of its own.
    scrape_configs: [
      { job_name: 'grovecast', honor_labels: true, static_configs: [{ targets, labels: { namespace: 'system' } }] },
    ],
  };
  writeFileSync(path('hasty.yaml'), stringify(hastyAlerts()));
  writeFileSync(path('prometheus.yaml'), stringify(config));
  const flags = [
    `--config.file=${path('prometheus.yaml')}`,
    `--storage.tsdb.path=${path('prometheus')}`,
    `--web.listen-address=${LISTEN}`,
  ];
  let log = '';
  const { stderr } = bed.fleet.network.core.spawn('prometheus', flags, { stdio: ['ignore', 'ignore', 'pipe'] });
  stderr.on('data', (chunk) => (log += chunk));

  const ask = async (question: string) =>
    JSON.parse((await bed.observer.fetch(`http://${LISTEN}/api/v1/${question}`)).body).data;
  const alerts = async () => (await ask('alerts')).alerts;
  await until(async () => {
    const up = await ask('query?query=sum(up)').catch(() => undefined);
    expect(up?.result[0]?.value[1], log).toBe(String(targets.length));
    expect((await alerts()).map(({ labels }) => labels.alertname)).not.toContain('GrovecastNoLeader');
  }, 60_000);

  return {
    /** Gives the data of an answer of its HTTP API. */
    ask,

    /** The names of the alerts that are pending or firing. */
    active: async () => [...new Set((await alerts()).map(({ labels }) => labels.alertname))].sort(),

    /** Waits until the shipped rule holds, and has held for long enough that its hasty copy fires. Returns the summary. */
    expectAlert(alertname: string, { state = expect.stringMatching(/pending|firing/), ...labels } = {}) {
      return until(async () => {
        const all = await alerts();
        const find = (more) =>
          all.find((alert) =>
            Object.entries({ alertname, ...labels, ...more }).every(([name, value]) => alert.labels[name] === value),
          );
        const found = [find({ hasty: undefined }), find({ hasty: 'yes' })];
        expect(found, JSON.stringify(all)).toMatchObject([{ state }, { state: 'firing' }]);
        return found[0].annotations.summary;
      }, 45_000);
    },
  };
}
