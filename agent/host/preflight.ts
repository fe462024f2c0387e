import { existsSync, readFileSync } from 'node:fs';
import { release } from 'node:os';
import { join } from 'node:path';
import { UserError } from '../../runtime/errors.ts';
import { kernelIsAtLeast } from '../linux/kernel.ts';

const CAPABILITY_BITS = { NET_ADMIN: 12n, NET_RAW: 13n };

/**
 * Linux 4.20 brought strict netlink requests, without which a pod's addresses cannot be read, and PACKET_IGNORE_OUTGOING. Enterprise
 * kernels that call themselves 4.18 may have both, so the kernel is asked.
 */
async function isKernelNewEnough(): Promise<boolean> {
  if (!kernelIsAtLeast(4, 18)) return false;
  const { kernelChecksRequests } = await import('../linux/netlink.ts');
  const { kernelIgnoresOutgoing } = await import('../ports/io/packet-socket.ts');
  return kernelChecksRequests() && kernelIgnoresOutgoing();
}

/** Throws, naming the cause, unless an agent can work here. */
export async function checkHost(procDir: string | undefined): Promise<void> {
  if (process.platform !== 'linux' || !['x64', 'arm64'].includes(process.arch)) {
    throw new UserError(`the agent runs on Linux on x64 or arm64, not on ${process.platform} on ${process.arch}`);
  }
  const effective = BigInt(`0x${/^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1] ?? 0}`);
  const missing = Object.entries(CAPABILITY_BITS).filter(([, bit]) => !((effective >> bit) & 1n));
  if (missing.length > 0) {
    throw new UserError(`the agent lacks the capabilities ${missing.map(([name]) => name).join(' and ')}`);
  }
  if (procDir !== undefined && !existsSync(join(procDir, 'self', 'net', 'udp')))
    throw new UserError(`--proc-dir must be where the node's /proc is mounted, and ${procDir} is not`);
  if (!(await isKernelNewEnough()))
    throw new UserError(
      `the agent needs Linux 4.20 or later, and this node's kernel (${release()}) lacks features of that version`,
    );
}
