const COLORS = ['#1d4ed8', '#c2410c', '#15803d', '#7e22ce'];
const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [430, 300, 52, 16, 64, 44];

const text = (atX, atY, content, more = '') => `<text x="${atX}" y="${atY}" ${more}>${content}</text>`;

/** One panel. An axis is `{ label, ticks, log? }`, and spans its ticks. Points beyond it are drawn at its edge. */
function panel({ title, x, y, series }, offset: number): string[] {
  const scale = ({ ticks, log }, from, to) => {
    const [map, low, high] = [log ? Math.log : Number, ticks[0], ticks.at(-1)];
    return (value) =>
      +(from + ((to - from) * (map(Math.min(Math.max(value, low), high)) - map(low))) / (map(high) - map(low))).toFixed(
        1,
      );
  };
  const [left, right, bottom] = [offset + LEFT, offset + WIDTH - RIGHT, HEIGHT - BOTTOM];
  const [toX, toY] = [scale(x, left, right), scale(y, bottom, TOP)];
  return [
    text(left, 16, title, 'font-weight="bold"'),
    ...y.ticks.map(
      (tick) =>
        `<path d="M${left} ${toY(tick)}H${right}" stroke="#d9dee4"/>${text(left - 6, toY(tick) + 4, tick, 'text-anchor="end"')}`,
    ),
    ...x.ticks.map((tick) => text(toX(tick), bottom + 16, tick, 'text-anchor="middle"')),
    text((left + right) / 2, HEIGHT - 8, x.label, 'text-anchor="middle"'),
    text(0, 0, y.label, `text-anchor="middle" transform="translate(${offset + 14} ${(TOP + bottom) / 2}) rotate(-90)"`),
    ...series.flatMap(({ name, points }, index) => [
      `<polyline points="${points.map(([atX, atY]) => `${toX(atX)},${toY(atY)}`).join(' ')}" fill="none" stroke="${COLORS[index]}" stroke-width="1.8"/>`,
      text(left + (index % 2) * 180, 34 + 16 * Math.floor(index / 2), `— ${name}`, `fill="${COLORS[index]}"`),
    ]),
  ];
}

/** A bar for each row's `value`, with a line across the range of its `values`. */
function barPanel({ title, rows }, offset: number): string[] {
  const [left, most] = [offset + 120, Math.max(...rows.flatMap(({ values }) => values))];
  const widthOf = (value) => +(((WIDTH - 170) * value) / most).toFixed(1);
  return [
    text(offset + 10, 20, title, 'font-weight="bold"'),
    ...rows.flatMap(({ name, value, values, isOurs }, index) => {
      const [y, low, high] = [56 + 36 * index, widthOf(Math.min(...values)), widthOf(Math.max(...values))];
      return [
        text(left - 8, y + 4, name, 'text-anchor="end"'),
        `<rect x="${left}" y="${y - 12}" width="${widthOf(value)}" height="24" fill="${isOurs ? '#60a5fa' : '#cbd5e1'}"/>`,
        `<path d="M${left + low} ${y - 5}v10m0 -5H${left + high}m0 -5v10" stroke="#000" fill="none"/>`,
        text(left + high + 6, y + 4, value.toPrecision(3)),
      ];
    }),
  ];
}

/** Charts side by side, as SVG. */
export const plot = (...panels): string => sideBySide(panels, panel);
export const bars = (...panels): string => sideBySide(panels, barPanel);

function sideBySide(panels, draw): string {
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" role="img" width="${WIDTH * panels.length}" height="${HEIGHT}" font-family="sans-serif" font-size="12">`,
    `<title>${panels.map(({ title }) => title).join('; ')}</title>`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...panels.flatMap((each, index) => draw(each, index * WIDTH)),
    '</svg>\n',
  ].join('\n');
}
