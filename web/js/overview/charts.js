// Reads and writes over the last minutes.

import { el, svg } from "../dom.js";
import { count, duration, throughput } from "../format.js";
import { card, dot, small } from "../widgets.js";

/** @import { Sample, Totals } from "../types.js" */

const KINDS = /** @type {const} */ (["read", "write"]);
const LEAST_SECONDS = 60;

/** @typedef {(change: Totals, seconds: number) => number} Measure */

/** The least round number that is not below the value. @param {number} value @param {number} base */
function ceiling(value, base) {
  const unit = base ** Math.floor(Math.log(value) / Math.log(base));
  return (
    unit * (base === 2 ? [1, 2] : [1, 2, 5, 10]).reduce((best, step) => (best * unit >= value ? best : step))
  );
}

/** @param {Sample[]} samples @param {string} title @param {Measure} measure @param {(value: number) => string} format @param {number} least @param {number} base */
function chart(samples, title, measure, format, least, base) {
  const end = samples.at(-1)?.time ?? 0;
  const span = Math.max(LEAST_SECONDS, Math.ceil((end - (samples[0]?.time ?? 0) - 5) / 60) * 60);
  const lines = KINDS.map((kind) => {
    const points = samples.slice(1).map(({ time, [kind]: now }, index) => {
      const { time: then, [kind]: old } = samples[index];
      const change = {
        completed: now.completed - old.completed,
        bytes: now.bytes - old.bytes,
        latency_sum: now.latency_sum - old.latency_sum,
      };
      return {
        x: Math.max(0, 100 - ((end - time) / span) * 100),
        value: Math.max(0, measure(change, time - then) || 0),
      };
    });
    return { kind, points };
  });
  const top = ceiling(
    Math.max(least, ...lines.flatMap(({ points }) => points.map(({ value }) => value))),
    base,
  );
  const drawn = lines.flatMap(({ kind, points }) => {
    const path = points
      .map(({ x, value }) => `${x.toFixed(2)},${(100 - (value / top) * 100).toFixed(2)}`)
      .join(" ");
    return [
      svg("polygon", { class: kind, points: `${points[0]?.x ?? 100},100 ${path} 100,100` }),
      svg("polyline", { class: kind, points: path }),
    ];
  });
  const legend = lines.map(({ kind, points }) =>
    el(
      "span",
      { class: "legend" },
      dot(kind),
      `${kind} `,
      el("strong", {}, format(points.at(-1)?.value ?? 0)),
    ),
  );
  const grid = [0, 50, 100].map((y) => svg("line", { x1: 0, x2: 100, y1: y, y2: y }));
  return card(
    title,
    legend,
    el(
      "div",
      { class: "chart" },
      small(format(top)),
      svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true }, grid, drawn),
    ),
    el("div", { class: "axis" }, small(`${span / 60} min ago`), small("now")),
  );
}

/** @param {Sample[]} samples */
export function charts(samples) {
  return el(
    "div",
    { class: "columns" },
    chart(
      samples,
      "I/Os",
      (change, seconds) => change.completed / seconds,
      (value) => `${count(value)}/s`,
      10,
      10,
    ),
    chart(samples, "Throughput", (change, seconds) => change.bytes / seconds, throughput, 65_536, 2),
    chart(samples, "Mean latency", (change) => change.latency_sum / change.completed, duration, 1e-4, 10),
  );
}
