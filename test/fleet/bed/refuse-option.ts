/**
 * Runs a program for which the kernel answers ENOPROTOOPT to one socket option, as one would that is too old to know it. Arguments: the
 * option's level and number, then the program's path and its own.
 */
import koffi from 'koffi';
import { assemble } from '../../../agent/ports/io/bpf.ts';

const [level, option, program, ...args] = process.argv.slice(2);
const SETSOCKOPT = { x64: 54, arm64: 208 }[process.arch];
const [PR_SET_SECCOMP, PR_SET_NO_NEW_PRIVS, FILTER] = [22, 38, 2];
const [load, jumpIfEqual, finish] = [0x20, 0x15, 0x06];
/** Offsets in `struct seccomp_data`. */
const Call = { number: 0, secondArgument: 24, thirdArgument: 32 };
const [ALLOW, ENOPROTOOPT] = [0x7fff0000, 0x50000 | 92];

const filter = assemble([
  [load, 0, 0, Call.number],
  [jumpIfEqual, 0, 5, SETSOCKOPT],
  [load, 0, 0, Call.secondArgument],
  [jumpIfEqual, 0, 3, Number(level)],
  [load, 0, 0, Call.thirdArgument],
  [jumpIfEqual, 0, 1, Number(option)],
  [finish, 0, 0, ENOPROTOOPT],
  [finish, 0, 0, ALLOW],
]);
const prctl = koffi.load(null).func('int prctl(int, uint64_t, void *, uint64_t, uint64_t)');
if (prctl(PR_SET_NO_NEW_PRIVS, 1, null, 0, 0) || prctl(PR_SET_SECCOMP, FILTER, filter, 0, 0))
  throw new Error(`cannot set the filter: error ${koffi.errno()}`);
process.execve(program, [program, ...args], process.env);
