import type { Context } from '../context.ts';
import type { Delivery } from '../delivery/delivery.ts';
import { Emitter } from '../delivery/emitter.ts';
import { streamOf } from '../delivery/stamp.ts';
import { needsStamps, type Terms } from '../delivery/terms.ts';
import { FrameType, LayerBits } from '../wire/frame.ts';
import { Sealer } from '../wire/sealer.ts';
import { Packer } from './packer.ts';
import type { Streams } from './streams.ts';

export interface SenderSettings {
  secret: Buffer;
  frameBytes: number;
  terms: Terms;
}

/** All of the terms that shows in a stream's frames. */
const shapeOf = ({ terms }: SenderSettings): string =>
  String([needsStamps(terms), terms.layers.map(({ guaranteed }) => guaranteed)]);

/** Turns the packets of this node's pods into frames of its own streams, which begin with the first packet. */
export class Sender {
  readonly #context: Context;
  readonly #streams: Streams;
  readonly #delivery: Delivery;
  readonly #emit: (frame: Buffer, length: number) => void;
  #settings: SenderSettings;
  #plain: Packer | undefined;
  #stamped: Emitter | undefined;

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

  configure(settings: SenderSettings): void {
    if (shapeOf(settings) !== shapeOf(this.#settings)) this.stop();
    this.#settings = settings;
    this.#plain?.resize(settings.frameBytes);
    if (this.#stamped) this.#stamped.frameBytes = settings.frameBytes;
  }

  send(layer: number, packet: Buffer, start: number, length: number, flags: number): void {
    if (!this.#plain && !this.#stamped) this.#open();
    if (this.#plain) this.#plain.add(packet, start, length, flags);
    else this.#stamped?.send(layer, packet, start, length, flags);
  }

  flush(): void {
    (this.#plain ?? this.#stamped)?.flush();
  }

  handleTick(): void {
    this.#stamped?.handleTick();
  }

  /** The next packet begins new streams. */
  stop(): void {
    this.flush();
    this.#plain = this.#stamped = undefined;
  }

  #open(): void {
    const { secret, frameBytes, terms } = this.#settings;
    if (needsStamps(terms)) {
      const feed = this.#delivery.openOwn();
      this.#stamped = new Emitter(feed, secret, frameBytes, this.#emit);
      for (const layer of [...terms.layers.keys(), LayerBits.beacon]) this.#streams.addOwn(streamOf(feed.id, layer));
    } else {
      const name = {
        type: FrameType.data,
        group: this.#delivery.group,
        layer: terms.layers[0]?.guaranteed ? LayerBits.guaranteed : 0,
      };
      this.#plain = new Packer(new Sealer(this.#context.host, secret, name, frameBytes), this.#emit);
      this.#streams.addOwn(this.#plain.streamId);
    }
  }
}
