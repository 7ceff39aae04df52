import type { Result } from "./results.ts";

const [width, left, perDecade, rowHeight] = [910, 370, 170, 26];
const xOf = (share: number): number => Math.round(left + perDecade * (Math.log10(share) + 1.5));

/** Draws the cost of each measure that has a target, as a share of its peer's, with a tick at its target. */
export function chartOf(results: Result[]): string {
  const bars = results.filter(({ target, ratio }) => target && ratio);
  const height = rowHeight * bars.length + 50;
  const grid = [0.1, 1, 10].map((share) => {
    const x = xOf(share);
    return `<path d="M${x} 10V${height - 36}" stroke="#ccc"/><text x="${x}" y="${height - 20}" text-anchor="middle">${share}×</text>`;
  });
  const rows = bars.map(({ title, beside, ratio = 1, target = "", met }, i) => {
    const y = rowHeight * i + 26;
    const bound = Number(target.slice(2));
    const [share, tick] = target.startsWith("≥") ? [1 / ratio, 1 / bound] : [ratio, bound];
    const end = Math.max(xOf(share), left + 2);
    return `<text x="${left - 8}" y="${y + 4}" text-anchor="end">${title.replaceAll("`", "")} (${beside})</text>
<path d="M${left} ${y}H${end}" stroke="${met ? "#2b7a5b" : "#c2571a"}" stroke-width="14"/>
<path d="M${xOf(tick)} ${y - 10}v20" stroke="#111" stroke-width="2"/>
<text x="${Math.max(end, xOf(tick)) + 8}" y="${y + 4}">${share.toPrecision(2)}×${met ? "" : ", missed"}</text>`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="13">
<title>The cost of each measure, as a share of its peer's</title>
<rect width="${width}" height="${height}" fill="#fff"/>
${[...grid, ...rows].join("\n")}
<text x="${left}" y="${height - 4}" fill="#555">Our cost over the other's. Shorter is better, and the tick is the target.</text>
</svg>\n`;
}
