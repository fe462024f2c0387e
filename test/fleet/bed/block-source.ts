/** Joins a group from all sources but one, which Node's sockets cannot, and stays for a minute. */
import { Socket } from '../../../agent/linux/libc.ts';
import { parseIp } from '../../../crds/ip.ts';

const [group, source] = process.argv.slice(2).map(parseIp);
const [IP_ADD_MEMBERSHIP, IP_BLOCK_SOURCE] = [35, 38];
const socket = new Socket('UDP', 2, 2, 0);
socket.setOption(0, IP_ADD_MEMBERSHIP, Buffer.concat([group, Buffer.alloc(4)]));
socket.setOption(0, IP_BLOCK_SOURCE, Buffer.concat([group, Buffer.alloc(4), source]));
setTimeout(() => {}, 60_000);
