const COLORS = ['#1d4ed8', '#c2410c', '#15803d', '#7e22ce'];
const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [430, 300, 52, 16, 64, 44];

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
  const text = (atX, atY, content, more = '') => `<text x="${atX}" y="${atY}" ${more}>${content}</text>`;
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

/** Line charts side by side, as SVG. */
export function plot(...panels): string {
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" role="img" width="${WIDTH * panels.length}" height="${HEIGHT}" font-family="sans-serif" font-size="12">`,
    `<title>${panels.map(({ title }) => title).join('; ')}</title>`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...panels.flatMap((each, index) => panel(each, index * WIDTH)),
    '</svg>\n',
  ].join('\n');
}
