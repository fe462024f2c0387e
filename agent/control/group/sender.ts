import type { Delivery } from '../../delivery/delivery.ts';
import { Emitter } from '../../delivery/emitter.ts';
import type { Streams } from '../../forward/streams.ts';
import { longestHistoryMs, needsStamps, type Terms } from '../../forward/terms.ts';
import { keepNewest } from '../../util/collections.ts';
import { CLOSING_MS, MAX_OWN_STREAMS, SENDER_LINGER_MS } from '../../util/constants.ts';
import { LABEL_BYTES, writeLabel } from '../../wire/channel-label.ts';
import { FrameType, HEADER_BYTES, LayerBits } from '../../wire/frame.ts';
import type { Keyring } from '../../wire/keyring.ts';
import { Packer } from '../../wire/packer.ts';
import { Sealer } from '../../wire/sealer.ts';
import { streamOf } from '../../wire/stamp.ts';
import { isSelective } from '../interest/interest.ts';
import type { Context } from '../paths/context.ts';

export interface SenderSettings {
  keyring: Keyring;
  frameBytes: number;
  terms: Terms;
  rangeBits: number;
}

/** All of the settings that a stream cannot outlast. */
const shapeOf = ({ terms, rangeBits }: SenderSettings): string =>
  needsStamps(terms) ? 'stamped' : String([rangeBits, terms.layers[0]?.guaranteed]);

/** Turns the packets of this node's pods into frames of its own streams, which begin with the first packet. */
export class Sender {
  readonly #context: Context;
  readonly #streams: Streams;
  readonly #delivery: Delivery;
  readonly #emit: (frame: Buffer, length: number) => void;
  #settings: SenderSettings;
  /** The channel of the frame that is being filled, and whether frames name theirs. */
  #channel = 0;
  #isLabelled = false;
  #plain: Packer | undefined;
  #stamped: Emitter | undefined;
  /** Streams that have ended, and until when their beacons say so. */
  readonly #closed = new Map<Emitter, number>();

  constructor(
    streams: Streams,
    delivery: Delivery,
    settings: SenderSettings,
    emit: (frame: Buffer, length: number) => void,
  ) {
    this.#context = delivery.context;
    this.#streams = streams;
    this.#delivery = delivery;
    this.#settings = settings;
    this.#emit = emit;
  }

  get channel(): number | undefined {
    return this.#isLabelled ? this.#channel : undefined;
  }

  configure(settings: SenderSettings): void {
    if (shapeOf(settings) !== shapeOf(this.#settings)) this.close();
    this.#settings = settings;
    this.#plain?.resize(settings.frameBytes);
    if (this.#stamped) this.#stamped.frameBytes = settings.frameBytes;
    this.#stamped?.followTerms();
  }

  send(layer: number, packet: Buffer, start: number, length: number, flags: number, channel: number): void {
    if (!this.#plain && !this.#stamped) this.#open();
    if (this.#isLabelled && channel !== this.#channel) this.flush();
    this.#channel = channel;
    if (this.#plain) this.#plain.add(packet, start, length, flags);
    else this.#stamped?.send(layer, packet, start, length, flags);
  }

  sendGap(layer: number, missed: number | undefined): void {
    if (!this.#plain && !this.#stamped) this.#open();
    this.#stamped?.sendGap(layer, missed);
  }

  flush(): void {
    (this.#plain ?? this.#stamped)?.flush();
  }

  handleTick(): void {
    const { nowMs, isCutOff } = this.#context;
    this.#stamped?.handleTick();
    for (const [emitter, untilMs] of this.#closed) {
      if (isCutOff) this.#closed.set(emitter, Math.max(untilMs, nowMs + CLOSING_MS));
      if (isCutOff || nowMs < untilMs) emitter.handleTick();
      else this.#closed.delete(emitter);
    }
    keepNewest(this.#closed, MAX_OWN_STREAMS);
  }

  /** The next packet begins new streams. */
  close(): void {
    const { terms } = this.#settings;
    this.flush();
    this.#stamped?.close();
    if (this.#stamped && terms.delivery === 'Reliable')
      this.#closed.set(this.#stamped, this.#context.nowMs + Math.max(longestHistoryMs(terms), SENDER_LINGER_MS));
    this.#plain = this.#stamped = undefined;
  }

  /** The node has left the tree, and its histories are gone. */
  stop(): void {
    this.close();
    this.#closed.clear();
  }

  #open(): void {
    const { keyring, frameBytes, terms } = this.#settings;
    this.#isLabelled = isSelective(this.#settings);
    if (needsStamps(terms)) {
      const feed = this.#delivery.openOwn();
      this.#stamped = new Emitter(feed, keyring, frameBytes, this.#emit);
      for (const layer of [...Array(LayerBits.layers).keys(), LayerBits.beacon])
        this.#streams.addOwn(streamOf(feed.id, layer));
    } else {
      const name = {
        type: FrameType.data,
        group: this.#delivery.group,
        layer: (terms.layers[0]?.guaranteed ? LayerBits.guaranteed : 0) | (this.#isLabelled ? LayerBits.labelled : 0),
      };
      const label = { bytes: LABEL_BYTES, write: (frame: Buffer) => writeLabel(frame, HEADER_BYTES, this.#channel) };
      const sealer = new Sealer(this.#context.host, keyring, name, frameBytes);
      this.#plain = new Packer(sealer, this.#emit, this.#isLabelled ? label : undefined);
      this.#streams.addOwn(this.#plain.streamId);
    }
  }
}
