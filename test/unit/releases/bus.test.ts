import { describe, expect, test } from 'vitest';
import { Assembler, PART_HEADER, split } from '../../../bus/parts.ts';
import { topicOf } from './interfaces.ts';
import { RELEASES } from './recording.ts';

describe.each(RELEASES)('the release $release', ({ rows }) => {
  test.each(rows('bus.tsv'))('%s: its %s is read whole', (subject, role, text) => {
    const [topic, sent] = [topicOf(subject), JSON.parse(text)];
    expect(topic.subject).toBe(subject);
    expect((role === 'answer' ? topic.reply : topic.schema).parse(sent)).toMatchObject(sent);
    if (role === 'message' && topic.subjectOf) expect(topic.subjectOf(sent)).toBe(subject);
  });

  test('its recordings have a message on every kind of subject', () => {
    const kinds = new Set(rows('bus.tsv').map(([subject]) => subject.split('.')[2]));
    expect([...kinds]).toEqual(
      expect.arrayContaining([
        'check',
        'config',
        'event',
        'farewell',
        'inspect',
        'locate',
        'query',
        'report',
        'rollcall',
        'turn',
      ]),
    );
  });

  test('a message in parts is joined, and split alike', () => {
    const [parts, assembler] = [rows('bus-parts.tsv'), new Assembler()];
    const texts = parts.map(([, , text]) => text);
    const joined = Buffer.concat(parts.map(([, mark, text]) => assembler.add(mark, Buffer.from(text))).at(-1));
    expect([PART_HEADER, String(joined)]).toEqual([parts[0][0], texts.join('')]);
    expect(split(joined, texts[0].length).map(String)).toEqual(texts);
  });
});
