import { SwitchPort } from '../../forward/packet-header.ts';
import type { DataStream } from '../../forward/trees.ts';
import { keepNewest } from '../../util/collections.ts';
import { PING } from '../../util/constants.ts';
import { LayerBits } from '../../wire/frame.ts';
import { decodePing, encodePing, pingProbe, pingReply } from '../../wire/ping.ts';
import { Unpacker } from '../../wire/unpacker.ts';
import type { ControlContext } from '../paths/context.ts';
import type { Router } from '../router/router.ts';

/** Counts the probes that reach this node in one group. The operator asks for the count, so a lost reply is not taken for a lost probe. */
export class PingResponder {
  readonly #context: ControlContext & { readonly router: Router };
  /** By ping. `dueIndex` is that of the next probe to reply to. */
  readonly #tallies = new Map<number, { received: number; dueIndex: number }>();

  constructor(context: ControlContext & { readonly router: Router }) {
    this.#context = context;
  }

  receivedOf(ping: number): number {
    return this.#tallies.get(ping)?.received ?? 0;
  }

  /** The frame must be authentic and new. Another cluster must not make this node send to an address of its choosing. */
  handleFrame(stream: DataStream, body: Buffer): void {
    if (stream.bits & LayerBits.foreign) return;
    stream.unpacker ??= new Unpacker(this.#context.host, (packet, start, length) =>
      this.#handleProbe(packet.subarray(start, start + length)),
    );
    stream.unpacker.unpack(body);
  }

  #handleProbe(packet: Buffer): void {
    const { host, router, self } = this.#context;
    const probe = decodePing(pingProbe, packet);
    if (!probe?.replyEvery) return host.countDrop('malformedFrame');
    const { ping, index, replyEvery, origin } = probe;
    // Members begin at different probes, so that the replies of a large tree do not come at once.
    const tally = this.#tallies.get(ping) ?? { received: 0, dueIndex: self.id % replyEvery };
    keepNewest(this.#tallies.set(ping, tally), PING.remembered);
    tally.received++;
    if (index < tally.dueIndex && replyEvery > 1) return;
    tally.dueIndex = index + replyEvery;
    router.sendBack(origin, SwitchPort.ping, encodePing(pingReply, { ping, index, node: self.name }));
  }
}
