/** `count DEVICE` prints the number of its tcx programs. `ingress DEVICE` or `egress DEVICE` attaches one, which lasts as long as the device. */
import { BpfProgram, Hook, ProgramType } from '../../../agent/linux/bpf.ts';
import { Interfaces } from '../../../agent/linux/interfaces.ts';
import { bpf } from '../../../agent/linux/libc.ts';

const [ATTACH, QUERY, BEFORE_ALL] = [8, 16, 8];
const [action, device] = process.argv.slice(2);
const { index } = new Interfaces().list().find(({ name }) => name === device);

function call(command: number, ...words: number[]): Buffer {
  const attributes = Buffer.alloc(128);
  attributes.set(Buffer.from(Uint32Array.from(words).buffer));
  const result = bpf(command, attributes);
  if (result < 0) throw new Error(`the bpf call failed with errno ${-result}`);
  return attributes;
}

/** Each is code, registers, offset and constant. It ends the chain either way. */
const DROP_MULTICAST = [
  [0xbf, 0x16, 0, 0], // r6 = the frame
  [0x30, 0, 0, 30], // r0 = the destination's first byte
  [0x77, 0, 0, 4], // r0 >>= 4
  [0x15, 0, 2, 0xe], // if multicast, skip two
  [0xb7, 0, 0, 0], // TCX_PASS
  [0x95, 0, 0, 0],
  [0xb7, 0, 0, 2], // TCX_DROP
  [0x95, 0, 0, 0],
];

if (action === 'count') {
  console.log(Object.values(Hook).reduce((sum, hook) => sum + call(QUERY, index, hook).readUInt32LE(24), 0));
} else {
  const instructions = Buffer.alloc(8 * DROP_MULTICAST.length);
  for (const [place, [code, registers, offset, constant]] of DROP_MULTICAST.entries())
    instructions.set([code, registers, offset, 0, constant], 8 * place);
  const { descriptor } = new BpfProgram('cni', ProgramType.trafficControl, instructions);
  call(ATTACH, index, descriptor, Hook[action], BEFORE_ALL);
}
process.exit(0);
