import { createSocket } from 'node:dgram';
import { readFileSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { GrovecastError } from './errors.ts';
import { AGENT_PORT, type AgentNote, FrameReader, Kind, PROOF, PROTOCOL_VERSION } from './wire.ts';

export type Identity = Omit<Extract<AgentNote, { type: 'welcome' }>, 'type'>;

export interface AgentAddress {
  host: string;
  port: number;
}

const PROOF_INTERVAL_MS = 100;
const CONNECT_TIMEOUT_MS = 2_000;

/** On most pod networks the default gateway is the node. */
function defaultGateway(): string | undefined {
  try {
    const [, hex] = /^\S+\s+00000000\s+([0-9A-F]{8})\s/m.exec(readFileSync('/proc/net/route', 'utf8')) ?? [];
    return hex && hex !== '00000000' ? Buffer.from(hex, 'hex').reverse().join('.') : undefined;
  } catch {
    return undefined;
  }
}

export function agentAddress(given = process.env.GROVECAST_AGENT || defaultGateway()): AgentAddress {
  if (given === undefined)
    throw new GrovecastError(
      'Unreachable',
      "this pod has no default gateway; set GROVECAST_AGENT to the node's IP address",
    );
  const [, host, port = AGENT_PORT] = /^([^:\s]+)(?::(\d{1,5}))?$/.exec(given) ?? [];
  if (!host || Number(port) > 65_535)
    throw new GrovecastError('Invalid', `the agent's address must be HOST or HOST:PORT, not "${given}"`);
  return { host, port: Number(port) };
}

/** Repeats the nonce from the connection's own address, until the returned function is called. */
function prove(nonce: string, from: string | undefined): () => void {
  const socket = createSocket('udp4').on('error', () => {});
  const send = (): void => socket.send(nonce, PROOF.port, PROOF.address, () => {});
  const timer = setInterval(send, PROOF_INTERVAL_MS);
  socket.bind(0, from);
  send();
  return () => {
    clearInterval(timer);
    socket.close();
  };
}

export interface Line {
  onWelcome(identity: Identity): void;
  onFrame(kind: number, channel: number, body: Buffer): void;
  onClose(cause: GrovecastError): void;
}

/** Makes one connection to the agent, and shows it which pod this is. */
export function dial({ host, port }: AgentAddress, line: Line): Socket {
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
    stopProving = prove(note.nonce, socket.localAddress);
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
  socket.on('timeout', () => socket.destroy(new Error('it does not answer')));
  socket.on('error', (error) => {
    cause = error;
  });
  socket.on('close', () => {
    endProof();
    const message = `cannot talk to the agent at ${host}:${port} (${cause.message}); if that is not this pod's node, set GROVECAST_AGENT`;
    line.onClose(cause instanceof GrovecastError ? cause : new GrovecastError('Unreachable', message, { cause }));
  });
  return socket;
}
