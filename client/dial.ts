import { connect, type Socket } from 'node:net';
import { repeatToAgent } from './discovery.ts';
import { GrovecastError } from './errors.ts';
import type { Locator } from './locator.ts';
import { type AgentNote, FrameReader, Kind, PROTOCOL_VERSION } from './wire.ts';

export type PodIdentity = Omit<Extract<AgentNote, { type: 'welcome' }>, 'type'>;

const CONNECT_TIMEOUT_MS = 2_000;
export const SILENCE = new Error('it does not answer');

export interface DialListener {
  onWelcome(identity: PodIdentity): void;
  onFrame(kind: number, channel: number, body: Buffer): void;
  onClose(cause: GrovecastError): void;
}

/** Makes one connection to the agent, and shows it which pod this is. */
export function dial(locator: Locator, line: DialListener): Socket {
  const { address } = locator;
  const { host, port } = address;
  const socket = connect({
    host,
    port,
    family: 4,
    noDelay: true,
    keepAlive: true,
    keepAliveInitialDelay: 5_000,
    timeout: CONNECT_TIMEOUT_MS,
  });
  const reader = new FrameReader();
  let wasConnected = false;
  let stopProving: (() => void) | undefined;
  let cause: Error = new Error('it has closed the connection');
  const endProof = (): void => {
    stopProving?.();
    stopProving = undefined;
  };
  const handleNote = (note: AgentNote): void => {
    socket.setTimeout(0);
    endProof();
    if (note.type === 'failed') throw new GrovecastError(note.code, note.message);
    if (note.type === 'welcome') line.onWelcome({ node: note.node, namespace: note.namespace, pod: note.pod });
    if (note.type !== 'hello') return;
    if (note.version !== PROTOCOL_VERSION)
      throw new Error(`it speaks version ${note.version} of the protocol, and this library ${PROTOCOL_VERSION}`);
    if (typeof note.nonce !== 'string') throw new Error('its hello has no nonce');
    // Until now it might have been another program that has the usual port.
    locator.stop();
    stopProving = repeatToAgent(note.nonce, socket.localAddress);
  };
  socket.on('data', (chunk: Buffer) => {
    try {
      reader.feed(chunk, (kind, channel, body) => {
        if (channel !== 0) line.onFrame(kind, channel, body);
        else if (kind === Kind.note) handleNote(JSON.parse(String(body)));
      });
    } catch (error) {
      socket.destroy(error as Error);
    }
  });
  socket.on('timeout', () => socket.destroy(SILENCE));
  socket.on('connect', () => {
    wasConnected = true;
  });
  socket.on('error', (error) => {
    cause = error;
  });
  socket.on('close', () => {
    endProof();
    const attempt = wasConnected ? 'connected' : cause === SILENCE ? 'unanswered' : 'refused';
    line.onClose(cause instanceof GrovecastError ? cause : locator.explain(address, cause, attempt));
  });
  return socket;
}
