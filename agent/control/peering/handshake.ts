import type { Host } from '../../forward/host.ts';
import type { PeeringTransport } from '../../forward/peering-transport.ts';
import { decoded } from '../../wire/codec.ts';
import { Keyring, OutboundStream } from '../../wire/encryption.ts';
import { HEADER_BYTES, ID_BYTES, keyContextOf } from '../../wire/frame.ts';
import { directionOf, type PeeringHello, PeerType, peeringHello } from '../../wire/peering.ts';
import type { SessionKeys } from './secure-channel.ts';

const NONCE_BYTES = 16;
const HELLO_BYTES = 512;

/** One end of a session. */
export interface PeeringGateway {
  cluster: string;
  name: string;
  sinceMs: number;
}

/**
 * Turns the key that two clusters share into the keys of a session. Each end adds a fresh nonce, so no replay
 * is accepted in a new session. Whoever lacks the key gets no answer.
 */
export class Handshake {
  readonly #host: Host;
  readonly #secret: Buffer;
  readonly #self: PeeringGateway;
  readonly #peer: string;

  constructor(host: Host, secret: Buffer, self: PeeringGateway, peer: string) {
    this.#host = host;
    this.#secret = secret;
    this.#self = self;
    this.#peer = peer;
  }

  /** Sends a hello, or with `echo` an answer, and returns its nonce. */
  greet(transport: PeeringTransport, echo?: Buffer): Buffer {
    const nonce = Buffer.alloc(NONCE_BYTES);
    this.#host.fillRandom(nonce);
    const name = { type: PeerType.hello, group: directionOf(this.#self.cluster, this.#peer), layer: 0 };
    const outbound = new OutboundStream(
      this.#host,
      new Keyring([{ epoch: 0, secret: this.#secret }]),
      name,
      HELLO_BYTES,
    );
    const cursor = { buffer: outbound.frame, offset: HEADER_BYTES };
    peeringHello.write(cursor, { ...this.#self, nonce, echo });
    transport.send(outbound.frame, 0, outbound.encrypt(cursor.offset - HEADER_BYTES));
    return nonce;
  }

  /** Undefined unless it was made with the key. */
  read(datagram: Buffer, start: number, length: number): PeeringHello | undefined {
    const { cipher } = this.#host;
    const key = cipher.deriveKey(this.#secret, keyContextOf(datagram, start));
    const body = length <= HELLO_BYTES ? cipher.decrypt(key, datagram, start, length) : undefined;
    const fields = body && decoded(() => peeringHello.read({ buffer: Buffer.from(body), offset: 0 }));
    return fields?.nonce.length === NONCE_BYTES ? fields : undefined;
  }

  keys(own: Buffer, far: Buffer): SessionKeys {
    const derive = (purpose: string, ...nonces: Buffer[]): Buffer =>
      this.#host.cipher.deriveKey(this.#secret, Buffer.concat([Buffer.from(`grovecast/v1/${purpose}/`), ...nonces]));
    return {
      id: derive('session', ...[own, far].sort(Buffer.compare)).readUIntBE(0, ID_BYTES),
      outbound: derive(`from/${this.#self.cluster}`, own, far),
      inbound: derive(`from/${this.#peer}`, far, own),
    };
  }
}
