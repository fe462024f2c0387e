/** What a soak's pods do. It runs inside them, and keeps their records. */
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { GROUP, PER_SECOND } from './layout.ts';
import { payload, readPayload } from './payload.ts';

const sentAtMs = [];
const heard = { socket: { runs: [], damaged: 0 }, library: { runs: [], damaged: 0 } };
const gaps = [];
let sending = { isStopped: true, done: undefined };

function note(record, data: Buffer) {
  const message = readPayload(data);
  if (!message) return void record.damaged++;
  const { tenant, sender, number } = message;
  const run = record.runs.findLast((each) => each.sender === sender && each.tenant === tenant);
  if (run?.last === number - 1) Object.assign(run, { last: number, toMs: Date.now() });
  else record.runs.push({ tenant, sender, first: number, last: number, fromMs: Date.now(), toMs: Date.now() });
}

/** Returns when it had joined. */
export async function receive(client, { address, port }) {
  const socket = createSocket({ type: 'udp4', recvBufferSize: 4 * 2 ** 20 });
  await once(socket.bind(port, address), 'listening');
  socket.on('message', (data) => note(heard.socket, data)).addMembership(address);
  const subscription = await client.group(GROUP).subscribe();
  void (async () => {
    for await (const { type, data, cause, missed } of subscription) {
      if (type === 'message') note(heard.library, data);
      if (type === 'gap') gaps.push({ cause, missed, atMs: Date.now() });
    }
  })();
  return Date.now();
}

function socketOutlet(address: string, port: number) {
  const socket = createSocket('udp4');
  const send = (data) =>
    new Promise((resolve, reject) => socket.send(data, port, address, (error) => (error ? reject(error) : resolve())));
  return { socket, send, close: async () => socket.close() };
}

/** Goes on with the next number, until it is stopped or has sent `count` more. */
export async function send(client, { via, address, port, count }) {
  const outlet = via === 'library' ? await client.group(GROUP).publisher() : socketOutlet(address, port);
  const transmit = async () => {
    for (let sent = 0; sent < count && !sending.isStopped; sent++) {
      const number = sentAtMs.push(Date.now()) - 1;
      await outlet.send(payload(client.namespace, client.pod, number));
      // Pairs share a frame.
      if (sent % 2) await sleep(2_000 / PER_SECOND);
    }
    await outlet.close().catch((error) => error.code === 'Interrupted' || Promise.reject(error));
  };
  sending = { isStopped: false, done: undefined };
  sending.done = transmit();
}

export async function stop() {
  sending.isStopped = true;
  await sending.done;
}

export const report = () => ({ sentAtMs, heard, gaps });

/** Hands the pod's own socket a datagram that no agent delivered. With a TTL of 0 it does not leave the pod. */
export async function plant(_, { address, port, tenant, sender, number }) {
  const outlet = socketOutlet(address, port);
  await once(outlet.socket.bind(), 'listening');
  outlet.socket.setMulticastTTL(0);
  await outlet.send(payload(tenant, sender, number));
  await outlet.close();
}
