// Draws boxes in columns, and the links between them.

import { svg } from "../dom.js";
import { count, plural, shorten, throughput, visible } from "../format.js";

/** @typedef {{id: string, title: string, note: string, tone: string, href?: string, detail?: string | null}} Box */
/** @typedef {{from: string, to: string, tone: string, sessions: number, iops: number, rate: number}} Link */

const [WIDTH, BOX_HEIGHT, ROW, TOP, MOST_ROWS] = [1240, 46, 58, 26, 7];
const CHARACTER = 7.1;

/** The last row stands for all that do not fit, and those in trouble come first. @param {Box[]} boxes @returns {Box[]} */
function fitted(boxes) {
  if (boxes.length <= MOST_ROWS) return boxes;
  const rank = (/** @type {Box} */ { tone }) => ["warning", "bad"].indexOf(tone);
  const worstFirst = boxes.toSorted((a, b) => rank(b) - rank(a));
  const rest = worstFirst.slice(MOST_ROWS - 1);
  const tone = rank(rest[0]) < 0 ? "neutral" : rest[0].tone;
  return [
    ...worstFirst.slice(0, MOST_ROWS - 1),
    { id: rest[0].id, title: `${count(rest.length)} more`, note: "less busy", tone },
  ];
}

/** @param {Box} box @param {{x: number, y: number}} at @param {number} width */
function drawBox({ title, note, tone, href, detail }, { x, y }, width) {
  const room = Math.floor((width - 36) / CHARACTER);
  return svg(
    href ? "a" : "g",
    { class: tone, href, transform: `translate(${x} ${y - BOX_HEIGHT / 2})` },
    svg("title", {}, visible([title, note, detail].filter(Boolean).join(" · "))),
    svg("rect", { width, height: BOX_HEIGHT, rx: 9 }),
    svg("circle", { cx: 15, cy: 16, r: 4 }),
    svg("text", { x: 27, y: 20 }, shorten(visible(title), room)),
    svg("text", { x: 27, y: 36, class: "note" }, shorten(visible(note), Math.floor(room * 1.15))),
  );
}

/** @param {[title: string, boxes: Box[]][]} columns @param {Link[]} links @param {string} label */
export function graph(columns, links, label) {
  const width = Math.min(250, (WIDTH / columns.length) * 0.72);
  const step = (WIDTH - width - 2) / Math.max(1, columns.length - 1);
  const height = TOP + ROW * Math.max(...columns.map(([, boxes]) => fitted(boxes).length));
  /** @type {Map<string, {x: number, y: number, crowd: number}>} */
  const places = new Map();
  const boxes = columns.flatMap(([title, all], column) => {
    const shown = fitted(all);
    const at = (/** @type {number} */ row) => ({
      x: 1 + column * step,
      y: (TOP + height) / 2 + (Math.min(row, MOST_ROWS - 1) - (shown.length - 1) / 2) * ROW,
      crowd: shown.length,
    });
    all.forEach((box, row) => places.set(box.id, at(row)));
    return [
      svg("text", { x: 1 + column * step, y: 14, class: "note" }, title),
      ...shown.map((box, row) => drawBox(box, at(row), width)),
    ];
  });
  /** @type {Map<string, Link & {ends: {x: number, y: number, crowd: number}[]}>} */
  const merged = new Map();
  for (const link of links) {
    const ends = [places.get(link.from), places.get(link.to)]
      .filter((end) => end !== undefined)
      .sort((a, b) => a.x - b.x);
    if (ends.length < 2) continue;
    const key = JSON.stringify(ends);
    const sum = merged.get(key) ?? { ...link, ends, sessions: 0, iops: 0, rate: 0 };
    const tone = link.tone === "bad" || (link.sessions && !sum.sessions) ? link.tone : sum.tone;
    merged.set(key, {
      ...sum,
      tone,
      sessions: sum.sessions + link.sessions,
      iops: sum.iops + link.iops,
      rate: sum.rate + link.rate,
    });
  }
  const [paths, labels] = [/** @type {SVGElement[]} */ ([]), /** @type {SVGElement[]} */ ([])];
  for (const {
    ends: [left, right],
    tone,
    sessions,
    iops,
    rate,
  } of merged.values()) {
    // A link that skips a column stays in the gaps while it bends.
    const [start, bend] = [left.x + width, (step - width) / 2];
    const d = `M${start} ${left.y} C${start + bend} ${left.y} ${start + bend} ${right.y} ${start + 2 * bend} ${right.y} H${Math.max(right.x, start + 2 * bend)}`;
    const said = `${plural(sessions, "session")}, ${count(iops)} I/Os a second`;
    paths.push(
      svg(
        "path",
        { d, class: `${tone}${sessions ? "" : " idle"}`, "stroke-width": 1.5 + Math.log10(1 + rate / 1e5) },
        svg("title", {}, said),
      ),
    );
    const y = left.y + (right.y - left.y) * (left.crowd > right.crowd ? 0.25 : 0.75);
    if (rate) labels.push(svg("text", { x: start + bend, y: y - 7, class: "rate" }, throughput(rate)));
  }
  return svg(
    "svg",
    { class: "map", viewBox: `0 0 ${WIDTH} ${height}`, role: "group", "aria-label": label },
    paths,
    boxes,
    labels,
  );
}
