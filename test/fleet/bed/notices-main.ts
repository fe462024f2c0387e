/** Joins an address, and prints whatever comes to a port of it, a line each. */
import { createSocket } from 'node:dgram';

const [address, port, source, via] = process.argv.slice(2);
const socket = createSocket({ type: address.includes(':') ? 'udp6' : 'udp4', reuseAddr: true });
socket.on('message', (data, from) => {
  const content = data[0] === 0x7b ? JSON.parse(String(data)) : { bytes: data.length };
  console.log(JSON.stringify({ ...content, from: `${from.address} ${from.port}` }));
});
socket.bind(Number(port), address, () => {
  if (source) socket.addSourceSpecificMembership(source, address, via);
  else if (address !== '255.255.255.255') socket.addMembership(address, via);
  console.log('"joined"');
});
