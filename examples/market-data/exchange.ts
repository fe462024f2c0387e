// Publishes a made-up market, and answers requests for its last trade. Run it in a pod with the label app=exchange.
import { setInterval } from 'node:timers/promises';
import { connect } from 'grovecast/client';

const client = await connect();
const market = client.group('market');
const publisher = await market.publisher();
let trade = { number: 0, price: 100, exchange: client.node };

async function serveSnapshots(): Promise<void> {
  for await (const stream of await market.listen('snapshot'))
    stream.on('error', console.error).resume().end(JSON.stringify(trade));
}
void serveSnapshots();

for await (const _ of setInterval(10)) {
  const price = Number((trade.price + Math.random() - 0.5).toFixed(2));
  const levels = Array.from({ length: 50 }, (_, level) =>
    [price - level / 100, price + level / 100].map((each) => each.toFixed(2)),
  );
  await publisher.send(JSON.stringify({ bid: levels[1]?.[0], ask: levels[1]?.[1] }), { layer: 'quotes' });
  await publisher.send(JSON.stringify(levels), { layer: 'depth' });
  if (Math.random() > 0.2) continue;
  trade = { ...trade, number: trade.number + 1, price };
  await publisher.send(JSON.stringify(trade), { layer: 'trades' });
}
