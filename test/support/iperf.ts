export const iperfReceiver = (address: string) => `iperf -s -u -B ${address} -w 4M`;

export const iperfSender = (address: string, rate: string, seconds: number, bytes = 1_316) =>
  `iperf -c ${address} -u -b ${rate} -l ${bytes} -t ${seconds}`;

/** A receiver's summaries, one for each sender that has finished. */
export function iperfSummaries(log: string) {
  return [...log.matchAll(/bits\/sec +[\d.]+ ms +(-?\d+)\/ *(\d+)/g)].map(([, lost, total]) => ({
    lost: Number(lost),
    total: Number(total),
    // That is also how iperf shows duplicates.
    outOfOrder: log.includes('out-of-order'),
    from: [...log.matchAll(/connected with ([\d.]+)/g)].map(([, address]) => address),
  }));
}
