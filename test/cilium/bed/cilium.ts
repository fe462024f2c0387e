/** Runs Cilium's own daemon and CNI plugin on the bed's nodes, with the settings that its chart renders. It needs no image or operator. */
import { existsSync, readFileSync, symlinkSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { parse } from 'yaml';
import { progress } from '../../cluster/bed/index.ts';
import { POD_RANGE } from '../../cluster/bed/network.ts';
import type { ThirdPartyCni } from '../../cluster/bed/node.ts';
import { pathOf } from '../../cluster/bed/programs.ts';
import { ensureCilium } from './programs.ts';

/** Cilium writes these for the whole machine, and the first cannot be undone. */
const SYSCTLS = { 'kernel/unprivileged_bpf_disabled': 1, 'kernel/timer_migration': 0 };

/** These would reach beyond a node's namespaces, or need further images. */
const TURNED_OFF = [
  'kubeProxyReplacement',
  'socketLB.enabled',
  'bandwidthManager.enabled',
  'l7Proxy',
  'envoy.enabled',
  'hubble.enabled',
  'healthChecking',
  'endpointHealthChecking.enabled',
];

export const MODES = {
  VXLAN: [],
  'endpoint routes': [
    'endpointRoutes.enabled=true',
    'routingMode=native',
    `ipv4NativeRoutingCIDR=${POD_RANGE}`,
    'autoDirectNodeRoutes=true',
  ],
};

export function cilium(values: string[]): ThirdPartyCni {
  let [folder, settings] = ['', {}];
  return {
    sysctls: SYSCTLS,

    async prepare(workspace, api, programs) {
      folder = await ensureCilium(progress);
      await api.kubectl(['apply', '--server-side', '--recursive', '--filename', join(folder, 'crds')]);
      const all = ['ipam.mode=kubernetes', ...TURNED_OFF.map((name) => `${name}=false`), ...values];
      const only = '--show-only=templates/cilium-configmap.yaml';
      settings = parse(await api.helm(['template', 'cilium', join(folder, 'chart'), only, `--set=${all}`])).data;
      const bin = workspace.makeFolder('cilium-bin');
      symlinkSync(join(folder, 'cilium-cni'), join(bin, 'cilium-cni'));
      symlinkSync(join(programs.cni, 'loopback'), join(bin, 'loopback'));
      symlinkSync(pathOf('clang-19'), join(bin, 'clang'));
      return bin;
    },

    async start(node, host, { workspace, api, cniFolder }, startDaemon) {
      for (const name of Object.keys(SYSCTLS)) {
        await host.run('grep', '--quiet', ` /proc/sys/${name} `, '/proc/self/mountinfo').catch(() => {
          throw new Error(`Cilium is not started, since it would change ${name} for the whole machine`);
        });
      }
      const patch = JSON.stringify({ spec: { podCIDR: node.podRange } });
      await workspace.waitFor(`the Node ${node.name}`, () =>
        api.kubectl(['patch', 'node', node.name, '--patch', patch]),
      );
      await host.run('sh', '-c', 'mkdir -p /var/lib/cilium && cp -r "$0" /var/lib/cilium/', join(folder, 'bpf'));

      const written = join(workspace.makeFolder(`${node.name}/cilium-cni`), '05-cilium.conflist');
      const own = {
        'cgroup-root': existsSync('/sys/fs/cgroup/unified') ? '/sys/fs/cgroup/unified' : '/sys/fs/cgroup',
        procfs: '/proc',
        'write-cni-conf-when-ready': written,
      };
      for (const [key, value] of Object.entries({ ...settings, ...own }))
        workspace.write(`${node.name}/cilium/${key}`, String(value));
      const extensions = (process.env.LD_LIBRARY_PATH ?? '').split(delimiter).map((each) => join(each, 'xtables'));
      startDaemon('cilium', [
        'env',
        `K8S_NODE_NAME=${node.name}`,
        `PATH=${cniFolder}:${process.env.PATH}`,
        ...extensions.filter(existsSync).map((each) => `XTABLES_LIBDIR=${each}`),
        join(folder, 'cilium-agent'),
        `--k8s-kubeconfig-path=${api.kubeconfig}`,
        `--config-dir=${workspace.path(`${node.name}/cilium`)}`,
      ]);
      // Cilium renames its file into place, which this containerd does not notice.
      await workspace.waitFor(`Cilium on ${node.name}`, async () =>
        workspace.write(`${node.name}/cni/05-cilium.conflist`, readFileSync(written, 'utf8')),
      );
    },
  };
}
