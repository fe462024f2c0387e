/** This folder formats the commands' results as text, DOT or SVG. It does no I/O. */

/** What moves the cursor, breaks a line or turns text around, and what XML does not allow. */
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}\p{Cs}\ufffe\uffff]/gu;

const hex = (character: string, digits: number): string => character.charCodeAt(0).toString(16).padStart(digits, '0');

/** Names and labels come from users, so control characters are shown and not sent to the terminal. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (each) => (each <= '\xff' ? `\\x${hex(each, 2)}` : `\\u${hex(each, 4)}`));
}

export const printableLines = (text: string): string => text.split('\n').map(printable).join('\n');

/** `JSON.stringify` lets some of them through. A reader of this gets the same value. */
export function printableJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, null, indent).replace(UNPRINTABLE, (each) =>
    each === '\n' ? each : `\\u${hex(each, 4)}`,
  );
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

/** Aligns cells in columns. A row of one cell is a heading, and takes no part in the widths. */
export function table(rows: string[][]): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of cells.filter(({ length }) => length > 1)) {
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length);
  }
  return cells.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join('  ')
      .trimEnd(),
  );
}

/** To three digits, with an SI prefix. */
export function formatQuantity(value: number, unit: string): string {
  const power = Math.min(Math.floor(Math.log10(Math.max(value, 1)) / 3), 4);
  return `${Number((value / 1000 ** power).toPrecision(3))} ${['', 'k', 'M', 'G', 'T'][power]}${unit}`;
}

export const formatRate = (bitsPerSecond: number): string => formatQuantity(bitsPerSecond, 'bit/s');
