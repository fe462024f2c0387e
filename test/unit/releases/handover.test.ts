import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { findPredecessor, HandoverServer } from '../../../agent/host/handover/handover.ts';
import { herald } from '../../../agent/host/handover/successor-note.ts';
import { scratchFolder } from '../../support/scratch.ts';
import { until } from '../../support/until.ts';
import { RELEASES } from './recording.ts';

function listenTo(socket) {
  let heard = '';
  socket.on('data', (bytes) => {
    heard += bytes;
  });
  onTestFinished(() => void socket.destroy());
  return (text) => until(() => expect(heard).toBe(text));
}

describe.each(RELEASES)('the release $release', ({ rows }) => {
  const recorded = Map.groupBy(rows('handover.tsv'), ([key]) => key);
  const [socketName, noteName] = ['socket', 'note'].map((key) => recorded.get(key)[0][1]);
  const saidBy = (speaker) =>
    recorded
      .get(speaker)
      .map(([, text]) => JSON.parse(text))
      .join('');

  test("takes over from today's agent", async () => {
    const folder = scratchFolder();
    const handover = new HandoverServer(folder, console);
    onTestFinished(() => handover.close());
    expect(handover.hasCandidate).toBe(false);
    writeFileSync(join(folder, noteName), '');
    expect(handover.hasCandidate).toBe(true);
    const socket = connect(join(folder, socketName));
    const expectHeard = listenTo(socket);
    socket.write(saidBy('successor'));
    const successor = await handover.taken;
    successor.say('released');
    successor.say('done');
    await expectHeard(saidBy('predecessor'));
  });

  test("hands over to today's agent", async () => {
    const folder = scratchFolder();
    herald(folder);
    expect(readdirSync(folder)).toEqual([noteName]);
    const server = createServer().listen(join(folder, socketName));
    onTestFinished(() => void server.close());
    const [accepted, predecessor] = [once(server, 'connection'), await findPredecessor(folder)];
    predecessor.relieve();
    const [socket] = await accepted;
    await listenTo(socket)(saidBy('successor'));
    socket.write(saidBy('predecessor'));
    expect(await Promise.all([predecessor.released, predecessor.done])).toEqual([true, true]);
  });
});
