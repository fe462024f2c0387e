import { describe, expect, test } from 'vitest';
import { Dissector } from './dissector.ts';
import { RELEASES } from './recording.ts';
import { SPECIMENS } from './specimens.ts';
import { replay, tell, tellPeering } from './stories.ts';

function contentsOf(arrivals) {
  const dissector = new Dissector();
  return [...new Set(arrivals.map((arrival) => dissector.describe(arrival)))];
}

/** The codec of 9a909bb could write this, but its agents never did. */
const NEVER_SENT = ['control message join, short'];

describe.each(RELEASES)('the release $release', ({ rows }) => {
  const specimens = rows('specimens.tsv').filter(([name]) => !NEVER_SENT.includes(name));

  test.each(specimens)('%s has the same meaning and the same bytes', (name, hex) => {
    const { value, write, read } = SPECIMENS.get(name);
    if (read) expect(read(Buffer.from(hex, 'hex'))).toEqual(value);
    expect(write().toString('hex')).toBe(hex);
  });

  const stories = Map.groupBy(rows('frames.tsv'), ([story]) => story);
  const recorded = (name) =>
    stories.get(name).map(([, atMs, from, text]) => [Number(atMs), from, Buffer.from(text, 'base64')]);
  const inCluster = [...stories.keys()].filter((name) => name !== 'peering');

  test.each(inCluster)("its frames of the story '%s' are delivered", (name) => {
    const { sent, received, drops } = replay(name, recorded(name));
    expect(received).toEqual(sent);
    expect(drops).toEqual({});
  });

  test.each([...stories.keys()])("the story '%s' still makes its frames", (name) => {
    const today = contentsOf(name === 'peering' ? tellPeering() : tell(name));
    expect(today).toEqual(expect.arrayContaining(contentsOf(recorded(name))));
  });

  test('its recordings hold every type of frame and datagram', () => {
    const types = new Set([...stories.keys()].flatMap(recorded).map(([, , bytes]) => bytes[1]));
    expect([...types]).toEqual(expect.arrayContaining([1, 2, 3, 4, 5, 16, 17, 18, 19, 20, 21]));
  });
});
