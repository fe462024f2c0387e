import { LOSS_WINDOW_FRAMES, MIN_LOSS_WINDOW_PROBES } from '../../util/constants.ts';
import { Samples } from '../../util/samples.ts';

export interface LossEstimate {
  share: number;
  /** How many frames it is measured on. */
  frames: number;
}

/** The loss in one direction, from the sender's and the receiver's counts of frames at the moments when probes got through. */
export class LossWindow {
  readonly #sent = new Samples(LOSS_WINDOW_FRAMES + 1);
  readonly #received = new Samples(LOSS_WINDOW_FRAMES + 1);

  get latest(): { sent: number; received: number } {
    return { sent: this.#sent.latest() || 0, received: this.#received.latest() || 0 };
  }

  /** Over the last hundred frames, or the last few probes if traffic has put more between them. */
  get loss(): LossEstimate {
    const spanOf = (counts: Samples, last: number): number => counts.latest() - counts.earliest(last) || 0;
    let last = MIN_LOSS_WINDOW_PROBES + 1;
    while (last < this.#sent.size && spanOf(this.#sent, last) < LOSS_WINDOW_FRAMES) last++;
    const frames = spanOf(this.#sent, last);
    return { share: frames === 0 ? 0 : Math.max(1 - spanOf(this.#received, last) / frames, 0), frames };
  }

  /** A lossy path looks nearly clean by chance now and then, but hardly for a further window after the count was `sent`. */
  isInDoubtSince(sent: number): boolean {
    return (this.latest.sent - sent) >>> 0 < LOSS_WINDOW_FRAMES && this.loss.share > 0;
  }

  /** A count that has fallen belongs to a new row of the neighbour table, or has wrapped. */
  add(sent: number, received: number): void {
    if (sent === 0 || sent === this.#sent.latest()) return;
    if (sent < this.#sent.latest() || received < this.#received.latest()) this.clear();
    this.#sent.add(sent);
    this.#received.add(received);
  }

  clear(): void {
    this.#sent.clear();
    this.#received.clear();
  }
}
