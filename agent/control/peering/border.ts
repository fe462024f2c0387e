import { hasChannel } from '../../forward/filter/channels.ts';
import { mergeWishes, NOTHING, type Wish } from '../../forward/filter/wish.ts';
import { relay } from '../../forward/pipeline.ts';
import type { OverlayTables, TreeEntry } from '../../forward/trees.ts';
import { MAX_FRAME_BYTES, MAX_STREAMS_PER_GROUP, SENDER_LINGER_MS } from '../../util/constants.ts';
import type { Endpoint, Peer } from '../../wire/contact.ts';
import { StreamKey } from '../../wire/encryption.ts';
import {
  FrameType,
  GROUP_OFFSET,
  ID_BYTES,
  LAYER_OFFSET,
  LayerBits,
  layerOf,
  ORIGIN_OFFSET,
  OVERHEAD_BYTES,
  streamIdOf,
  TYPE_OFFSET,
  WIRE_VERSION,
} from '../../wire/frame.ts';
import type { Message, MessageOf } from '../../wire/messages.ts';
import { PLACE_BYTES } from '../../wire/peering.ts';
import type { Crossing } from './crossing.ts';
import { Provenance } from './provenance.ts';

/** What a border needs of its group. */
export interface BorderOwner {
  handleRepair(from: Peer, message: MessageOf<'nak' | 'gone'>): void;
  /** The peers, or what they want, have changed. */
  handleChange(): void;
}

const scratch = Buffer.alloc(MAX_FRAME_BYTES);

/**
 * Where one group leaves and enters the cluster. No peer has the group's key, so each frame is sealed anew on either side. It keeps
 * its origin and number, by which duplicates are known and repairs are asked for all the way to its source.
 */
export class Border {
  /** What the other clusters want. */
  wish = NOTHING;
  readonly #base: OverlayTables;
  readonly #entry: TreeEntry;
  readonly #owner: BorderOwner;
  readonly #crossings = new Map<number, Crossing>();
  readonly #keys = new Map<number, StreamKey>();
  readonly #heardAtMs = new Map<string, number>();
  readonly #provenance: Provenance;
  /** What this cluster wants, as the peers were last told. */
  #told: Wish | undefined;

  constructor(base: OverlayTables, entry: TreeEntry, owner: BorderOwner) {
    this.#entry = entry;
    this.#base = base;
    this.#owner = owner;
    this.#provenance = new Provenance(base);
  }

  get size(): number {
    return this.#crossings.size;
  }

  /** The clusters from which data has come lately. */
  get senders(): string[] {
    return [...this.#heardAtMs].filter(([, atMs]) => this.#base.nowMs - atMs < SENDER_LINGER_MS).map(([name]) => name);
  }

  get(id: number): Crossing | undefined {
    return this.#crossings.get(id);
  }

  at(endpoint: Endpoint | undefined): Crossing | undefined {
    return this.#crossings.values().find(({ peer }) => peer.endpoint === endpoint);
  }

  add(crossing: Crossing): void {
    this.#crossings.set(crossing.peer.id, crossing);
    this.#reviewWish();
  }

  remove({ peer }: Crossing): void {
    this.#crossings.delete(peer.id);
    this.#reviewWish();
  }

  /** Sends a frame to each cluster that wants it. `body` spares opening it again. */
  send(frame: Buffer, start: number, length: number, from?: Endpoint, channel?: number, body?: Buffer): void {
    const isForeign = ((frame[start + LAYER_OFFSET] as number) & LayerBits.foreign) !== 0;
    const source = isForeign ? this.at(from)?.session.far.cluster : undefined;
    let opened = body;
    for (const crossing of this.#crossings.values()) {
      const { wish, session, share } = crossing;
      if (wish === NOTHING || session.far.cluster === source || (isForeign && share.isImport)) continue;
      if (channel !== undefined && !hasChannel(wish.channels, channel)) continue;
      if ((this.#entry.withheld.get(session.id) ?? 0) & (1 << layerOf(frame, start))) continue;
      if (!isForeign) this.#provenance.noteOwn(streamIdOf(frame, start));
      opened ??= this.#open(frame, start, length);
      if (opened) crossing.carry(frame, start, opened);
    }
  }

  sendTo(crossing: Crossing, frame: Buffer): void {
    const body = this.#open(frame, 0, frame.length);
    if (body) crossing.carry(frame, 0, body);
  }

  /** The flag `foreign` goes into the stream's key, so no peer can have a nonce of this cluster's sources used twice. */
  handleData({ share, session }: Crossing, layer: number, body: Buffer): void {
    const { host, nowMs } = this.#base;
    const bodyLength = body.length - PLACE_BYTES;
    if (!share.receives) return host.countDrop('notEntitled');
    if (bodyLength < 0 || bodyLength + OVERHEAD_BYTES > scratch.length) return host.countDrop('malformedFrame');
    scratch[0] = WIRE_VERSION;
    scratch[TYPE_OFFSET] = FrameType.data;
    scratch[LAYER_OFFSET] = layer | LayerBits.foreign;
    scratch.writeUIntBE(this.#entry.id, GROUP_OFFSET, ID_BYTES);
    body.copy(scratch, ORIGIN_OFFSET);
    const refusal = this.#provenance.admit(streamIdOf(scratch, 0), session.far.cluster, share.isImport);
    if (refusal) return host.countDrop(refusal);
    this.#keyOf(scratch, 0).seal(scratch, bodyLength);
    if (layerOf(scratch, 0) !== LayerBits.beacon) this.#heardAtMs.set(session.far.cluster, nowMs);
    relay(this.#base, this.#entry, scratch, 0, bodyLength + OVERHEAD_BYTES, session.endpoint);
  }

  handleMessage(crossing: Crossing, message: Message): void {
    if (message.type === 'nak' || message.type === 'gone')
      this.#owner.handleRepair(crossing.peer, { ...message, group: this.#entry.id });
    else if ((message.type === 'wish' || message.type === 'wishHeld') && crossing.handleMessage(message))
      this.#reviewWish();
  }

  /** Each peer is asked for what this cluster and the other peers want. */
  handleTick(refresh: boolean, wanted: Wish): void {
    if (refresh) this.#keys.clear();
    if (refresh) this.#provenance.expire();
    for (const crossing of this.#crossings.values()) {
      if (wanted !== this.#told) crossing.ask(mergeWishes(wanted, this.#wishExcept(crossing.session.far.cluster)));
      crossing.handleTick(refresh);
    }
    this.#told = wanted;
  }

  #wishExcept(cluster?: string): Wish {
    return this.#crossings
      .values()
      .filter(({ session }) => session.far.cluster !== cluster)
      .reduce((all, { wish }) => mergeWishes(all, wish), NOTHING);
  }

  #reviewWish(): void {
    this.wish = this.#wishExcept();
    this.#told = undefined;
    this.#owner.handleChange();
  }

  #open(frame: Buffer, start: number, length: number): Buffer | undefined {
    return this.#keyOf(frame, start).open(frame, start, length);
  }

  #keyOf(frame: Buffer, start: number): StreamKey {
    const stream = streamIdOf(frame, start);
    const key = this.#keys.get(stream) ?? new StreamKey(this.#base.host.cipher, this.#entry.keyring);
    if (this.#keys.size < MAX_STREAMS_PER_GROUP) this.#keys.set(stream, key);
    return key;
  }
}
