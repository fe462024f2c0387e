// Prints each trade with the last quote before it. After a gap in the trades, it asks the exchange where things stand.
import { json } from 'node:stream/consumers';
import { connect } from 'grovecast/client';

const client = await connect();
const market = client.group('market');
let quote = 'no quote yet';
let needsSnapshot = true;

for await (const event of await market.subscribe({ order: 'source', layers: 2 })) {
  if (event.type === 'layers') {
    if (event.shed.includes('quotes')) quote = 'quotes are shed';
  } else if (event.type === 'gap') {
    needsSnapshot ||= event.layer !== 'quotes';
  } else if (event.layer === 'quotes') {
    quote = String(event.data);
  } else {
    const { number, price, exchange } = JSON.parse(String(event.data));
    if (needsSnapshot) console.log('snapshot', await json((await market.connect(`${exchange}:snapshot`)).end()));
    needsSnapshot = false;
    console.log(`trade ${number} at ${price} (${quote})`);
  }
}
