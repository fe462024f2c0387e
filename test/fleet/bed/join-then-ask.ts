import { startApplication } from './application.ts';

/** Answers each question at the address at once, and there. */
export function answerAt(pod, address: string, port: number) {
  return startApplication(pod, { isOffline: true }).run(
    async ({ load, once }, to, port) => {
      const socket = (await load('node:dgram')).createSocket({
        type: to.includes(':') ? 'udp6' : 'udp4',
        reuseAddr: true,
      });
      await once(socket.bind(port), 'listening');
      socket.addMembership(to.split('%')[0]);
      socket.on('message', (text) => String(text).startsWith('?') && socket.send(`!${text}`, port, to));
    },
    address,
    port,
  );
}

/**
 * Returns a function that makes a one-shot lookup from the pod: it joins, asks once without delay, and leaves. That gives whether an
 * answer has come.
 */
export function lookupsFrom(pod, address: string, port: number): () => Promise<boolean> {
  const application = startApplication(pod, { isOffline: true });
  return () =>
    application.run(
      async ({ load, once, state }, to, port) => {
        const socket = (await load('node:dgram')).createSocket({
          type: to.includes(':') ? 'udp6' : 'udp4',
          reuseAddr: true,
        });
        state.serial = (state.serial ?? 0) + 1;
        const question = `?${process.pid} ${state.serial}`;
        await once(socket.bind(port), 'listening');
        return new Promise((resolve) => {
          socket.on('message', (text) => String(text) === `!${question}` && resolve(true));
          setTimeout(resolve, 3_000, false);
          socket.addMembership(to.split('%')[0]);
          socket.send(question, port, to);
        }).finally(() => socket.close());
      },
      address,
      port,
    );
}
