// Lines and a heat map over time, with axes. Positions are percentages, so they fit any width.

import { el, svg } from "../dom.js";
import { count, duration } from "../format.js";
import { capture } from "../state.js";
import { card, dot } from "../widgets.js";

/** @import { Point } from "../types.js" */

/**
 * @typedef {object} Timeline What the charts of a page share.
 * @property {number} start In seconds since 1970.
 * @property {number} end
 * @property {Point[]} points
 * @property {number} width The seconds that a point stands for.
 * @property {Point | undefined} pointed The one under the pointer.
 * @property {(time: number | null) => void} pointAt
 */
/** @typedef {{name: string, tone: string, read: (point: Point) => number | undefined}} Line */

const TICK_SECONDS = [
  0.002, 0.01, 0.05, 0.2, 0.5, 1, 2, 5, 15, 30, 60, 300, 900, 3600, 7200, 21_600, 43_200, 86_400, 172_800,
];
const MOST_TICKS = 5;
const SHADES = 6;

/** @param {Timeline} timeline @param {number} time */
function across({ start, end }, time) {
  return Math.max(0, Math.min(100, ((time - start) / (end - start)) * 100));
}

/** @param {number} time @param {Intl.DateTimeFormatOptions} parts */
function inWords(time, parts) {
  return new Date(Math.round(time * 1000)).toLocaleString("en-GB", parts);
}

/** The one that the legends show unless another is pointed at. @param {Point[]} points */
function usualPoint(points) {
  return (capture() ? points.toSorted((a, b) => a.reads + a.writes - b.reads - b.writes) : points).at(-1);
}

/** For times that are so many seconds apart. @param {number} step @returns {Intl.DateTimeFormatOptions} */
function fineParts(step) {
  return step < 1
    ? { minute: "2-digit", second: "2-digit", fractionalSecondDigits: 3 }
    : { timeStyle: "medium" };
}

/** @param {Timeline} timeline */
function timeTicks(timeline) {
  const { start, end } = timeline;
  const step = TICK_SECONDS.find((step) => (end - start) / step <= MOST_TICKS + 0.1) ?? end - start;
  const zone = new Date(end * 1000).getTimezoneOffset() * 60;
  const ticks = [];
  for (let time = Math.ceil((start - zone) / step) * step + zone; time <= end; time += step) {
    const words = inWords(
      time,
      step < 60
        ? fineParts(step)
        : step < 86_400
          ? { timeStyle: "short" }
          : { day: "numeric", month: "short" },
    );
    const x = `${across(timeline, time)}%`;
    ticks.push(
      svg("line", { x1: x, x2: x, y1: 0, y2: "100%" }),
      svg("text", { x, y: "100%", dy: 15, "text-anchor": "middle" }, words),
    );
  }
  return ticks;
}

/**
 * @param {string} title @param {Timeline} timeline @param {[height: number, label: string][]} levels From 0 to 100.
 * @param {SVGElement[]} marks @param {import("../dom.js").Child[]} legend
 */
function frame(title, timeline, levels, marks, legend) {
  const { start, end, points, pointed, pointAt, width } = timeline;
  const onpointermove = (/** @type {PointerEvent} */ { clientX, currentTarget }) => {
    const plot = /** @type {Element} */ (currentTarget).children[0].getBoundingClientRect();
    pointAt(start + ((clientX - plot.left) / plot.width) * (end - start));
  };
  const onkeydown = (/** @type {KeyboardEvent} */ event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step) return;
    event.preventDefault();
    pointAt((pointed ? (points[points.indexOf(pointed) + step] ?? pointed) : points.at(-1))?.time ?? null);
  };
  const level = (/** @type {[number, string]} */ [height, label]) => {
    const y = `${100 - height}%`;
    return [
      svg("line", { x1: 0, x2: "100%", y1: y, y2: y }),
      svg("text", { x: -7, y, dy: 4, "text-anchor": "end" }, label),
    ];
  };
  const x = `${pointed ? across(timeline, pointed.time) : 0}%`;
  const when =
    pointed &&
    inWords(
      pointed.time,
      width < 60 ? fineParts(width) : { weekday: "short", hour: "2-digit", minute: "2-digit" },
    );
  const onpointerleave = (/** @type {PointerEvent} */ { pointerType }) =>
    pointerType === "touch" || pointAt(null);
  return card(
    title,
    [el("span", { class: "small moment" }, when ?? (capture() ? "at its busiest" : "latest"))],
    el("div", { class: "legends" }, legend),
    el(
      "div",
      {
        class: "chart",
        role: "img",
        "aria-label": `${title} over time; the arrow keys read it out above`,
        tabindex: 0,
        onpointermove,
        onpointerleave,
        onkeydown,
      },
      svg(
        "svg",
        { "aria-hidden": true },
        svg("g", {}, levels.flatMap(level), timeTicks(timeline)),
        svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" }, marks),
        pointed && svg("line", { class: "cursor", x1: x, x2: x, y1: 0, y2: "100%" }),
      ),
    ),
  );
}

/** The least round number that is not below the value, and whose half is round too. @param {number} value @param {number} base */
function ceiling(value, base) {
  const unit = base ** Math.floor(Math.log(value) / Math.log(base));
  return unit * ([1, 2, 4, 6].find((step) => step * unit >= value) ?? 10);
}

/** It breaks where there is no value, or the switch was not running. @param {Timeline} timeline @param {Line} line @param {number} top */
function outline(timeline, { read }, top) {
  let last = -Infinity;
  const step = (/** @type {Point} */ point) => {
    const value = read(point);
    if (value === undefined) return "";
    const isJoined = point.time - last <= Math.max(timeline.width, point.seconds) * 1.6;
    last = point.time;
    const place = `${across(timeline, point.time).toFixed(2)} ${(100 - (value / top) * 100).toFixed(2)}`;
    return isJoined ? `L${place}` : `M${place}h0`;
  };
  return timeline.points.map(step).join("");
}

/**
 * @param {string} title @param {Timeline} timeline @param {Line[]} lines
 * @param {{format: (value: number) => string, least: number, base: number}} scale
 */
export function lineChart(title, timeline, lines, { format, least, base }) {
  const values = lines.flatMap(({ read }) => timeline.points.map((point) => read(point) ?? 0));
  const top = ceiling(Math.max(least, ...values), base);
  const shown = timeline.pointed ?? usualPoint(timeline.points);
  const legend = (/** @type {Line} */ { name, tone, read }) => {
    const value = shown && read(shown);
    return el("span", {}, dot(tone), `${name} `, el("strong", {}, value === undefined ? "–" : format(value)));
  };
  return frame(
    title,
    timeline,
    [0, 50, 100].map((height) => [height, height ? format((top * height) / 100) : "0"]),
    lines
      .toReversed()
      .map((line) => svg("path", { class: `line ${line.tone}`, d: outline(timeline, line, top) })),
    lines.map(legend),
  );
}

/** Each row is a doubling of the latency, and darker where more of a point's commands took that long. @param {Timeline} timeline */
export function heatMap(timeline) {
  const { points, pointed, width } = timeline;
  const used = points.flatMap(({ latencies }) =>
    latencies.flatMap((commands, row) => (commands ? [row] : [])),
  );
  const lowest = Math.max(0, (used.length ? Math.min(...used) : 6) - 1);
  const rows = Math.max(10, Math.max(lowest, ...used) + 2 - lowest);
  const paths = Array.from({ length: SHADES }, () => "");
  for (const { time, seconds, latencies } of points) {
    const [left, right] = [time - Math.max(width, seconds), time].map((edge) =>
      across(timeline, edge).toFixed(2),
    );
    const most = Math.max(...latencies);
    latencies.forEach((commands, row) => {
      if (!commands) return;
      const [bottom, top] = [row, row + 1].map((edge) => (100 - ((edge - lowest) / rows) * 100).toFixed(2));
      // The root keeps a few slow commands visible beside thousands of quick ones.
      paths[Math.ceil(Math.cbrt(commands / most) * SHADES) - 1] +=
        `M${left} ${top}H${right}V${bottom}H${left}z`;
    });
  }
  const least = (/** @type {number} */ row) => 2 ** row / 1e6;
  const decades = [1e-5, 1e-4, 1e-3, 0.01, 0.1, 1, 10].map(
    (time) =>
      /** @type {[number, string]} */ ([((Math.log2(time * 1e6) - lowest) / rows) * 100, duration(time)]),
  );
  const shown = (pointed ?? usualPoint(points))?.latencies ?? [];
  const [fullest, all] = [
    shown.indexOf(Math.max(...shown)),
    shown.reduce((sum, commands) => sum + commands, 0),
  ];
  return frame(
    "Latency heat map",
    timeline,
    decades.filter(([height]) => height >= 0 && height <= 100),
    paths.map((d, shade) => svg("path", { class: "heat", d, opacity: ((shade + 1) / SHADES).toFixed(2) })),
    [
      el(
        "span",
        {},
        all
          ? [
              el("strong", {}, count(shown[fullest])),
              ` of ${count(all)} took ${duration(least(fullest))} to ${duration(least(fullest + 1))}`,
            ]
          : "No read or write succeeded",
      ),
    ],
  );
}
