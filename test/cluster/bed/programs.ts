import { dirname } from 'node:path';
import { ensurePrograms, findProgram, type Progress } from '../../../fleet/tools.ts';
import { ensureCoreDns, ensureHelm, ensureKubernetes } from './binaries.ts';

/** Where Debian keeps the CNI plugins. */
const CNI_PLUGIN = '/usr/lib/cni/ptp';

export interface ControlPrograms {
  /** The folder of Kubernetes' binaries. */
  kubernetes: string;
  helm: string;
}

export interface ClusterPrograms extends ControlPrograms {
  coreDns: string;
  /** The folder of the CNI plugins. */
  cni: string;
}

export async function ensureControlPrograms(progress: Progress): Promise<ControlPrograms> {
  await ensurePrograms(
    {
      openssl: 'openssl',
      ip: 'iproute2',
      etcd: 'etcd-server',
      unshare: 'util-linux',
      nsenter: 'util-linux',
      setpriv: 'util-linux',
    },
    progress,
  );
  return { kubernetes: await ensureKubernetes(progress), helm: await ensureHelm(progress) };
}

export async function ensureClusterPrograms(progress: Progress): Promise<ClusterPrograms> {
  await ensurePrograms(
    {
      nft: 'nftables',
      containerd: 'containerd',
      ctr: 'containerd',
      runc: 'runc',
      [CNI_PLUGIN]: 'containernetworking-plugins',
    },
    progress,
  );
  return {
    ...(await ensureControlPrograms(progress)),
    coreDns: await ensureCoreDns(progress),
    cni: dirname(pathOf(CNI_PLUGIN)),
  };
}

export function pathOf(program: string): string {
  const path = findProgram(program);
  if (!path) throw new Error(`cannot find ${program}`);
  return path;
}
