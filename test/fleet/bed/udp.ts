import { startApplication } from './application.ts';

/**
 * Ordinary UDP sockets in a pod, node or host. `open` makes one, which may join a group. With `answerBytes` it answers each datagram
 * by unicast with the same text, filled up to that size.
 */
export function socketsOf(pod) {
  const { run } = startApplication(pod, { isOffline: true });
  let sockets = 0;
  return async function open(options = {}) {
    const id = sockets++;
    const port = await run(
      async ({ load, state, once }, key, { type = 'udp4', port: wanted = 0, join, answerBytes, reuseAddr, from }) => {
        const socket = (await load('node:dgram')).createSocket({ type, reuseAddr, recvBufferSize: 2 ** 22 });
        await once(socket.bind(wanted, from), 'listening');
        socket.setBroadcast(true);
        if (join) socket.addMembership(join);
        state[key] = { socket, heard: [] };
        socket.on('message', (data, { address, port: sourcePort }) => {
          state[key].heard.push({ text: String(data).trim(), bytes: data.length, address, port: sourcePort });
          if (answerBytes !== undefined) socket.send(String(data).padEnd(answerBytes), sourcePort, address);
        });
        return socket.address().port;
      },
      id,
      options,
    );
    const heard = () => run(({ state }, key) => state[key].heard, id);
    return {
      port,
      heard,
      texts: async () => (await heard()).map(({ text }) => text),
      send: (text: string, address: string, to: number, count = 1) =>
        run(
          async ({ state }, key, times, ...datagram) => {
            for (let left = times; left > 0; left--)
              await new Promise((sent) => state[key].socket.send(...datagram, sent));
          },
          ...[id, count, text, to, address],
        ),
      close: () => run(({ state }, key) => void state[key].socket.close(), id),
    };
  };
}
