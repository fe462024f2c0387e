/** Lists the interfaces, and deletes the one that is named after the kernel has sent the first part of that list. Prints their names. */
import { execFileSync } from 'node:child_process';
import { Interfaces } from '../../../agent/linux/interfaces.ts';
import { Socket } from '../../../agent/linux/libc.ts';

const { receive } = Socket.prototype;
Socket.prototype.receive = function (into) {
  const length = receive.call(this, into);
  if (length <= 0) return length;
  Socket.prototype.receive = receive;
  execFileSync('ip', ['link', 'delete', process.argv[2]]);
  return length;
};
console.log(JSON.stringify(new Interfaces().list().map(({ name }) => name)));
