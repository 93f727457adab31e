// One part's charts, over a range of time that the user chooses.

import { poll } from "../api.js";
import { el, update } from "../dom.js";
import { duration, rate, throughput, visible } from "../format.js";
import { capture, place, remember } from "../state.js";
import { button, small } from "../widgets.js";
import { heatMap, lineChart } from "./chart.js";
import { callLoad } from "./parts.js";

/** @import { Part, PartHistory, Point } from "../types.js" */

/** Each as the API takes it, with its label and the milliseconds between two requests. @type {Record<string, [string, number]>} */
const RANGES = {
  "5m": ["5 min", 1000],
  "1h": ["1 h", 3000],
  "6h": ["6 h", 5000],
  "24h": ["24 h", 10_000],
  "7d": ["7 days", 30_000],
};

export const WHOLE_CAPTURE = "the whole capture";

/** The usual distance between two points. @param {Point[]} points */
function widthOf(points) {
  const gaps = points.slice(1).map(({ time }, index) => time - points[index].time);
  return gaps.sort((a, b) => a - b)[Math.floor((gaps.length - 1) / 2)] ?? points[0]?.seconds ?? 1;
}

/** @param {import("./chart.js").Timeline} timeline @param {boolean} withHeatMap */
function charts(timeline, withHeatMap) {
  const percentile = (
    /** @type {string} */ name,
    /** @type {"p50" | "p90" | "p99"} */ key,
    /** @type {string} */ tone,
  ) => ({
    name,
    tone,
    read: (/** @type {Point} */ { latency }) => latency?.[key],
  });
  return [
    lineChart(
      "Latency",
      timeline,
      [
        percentile("median", "p50", "accent"),
        percentile("p90", "p90", "neutral"),
        percentile("p99", "p99", "tail"),
      ],
      { format: duration, least: 1e-4, base: 10 },
    ),
    withHeatMap && heatMap(timeline),
    lineChart(
      "I/Os",
      timeline,
      [
        { name: "read", tone: "read", read: ({ reads }) => reads },
        { name: "write", tone: "write", read: ({ writes }) => writes },
        ...(timeline.points.some(({ failed }) => failed)
          ? [
              {
                name: "failed",
                tone: "bad",
                read: (/** @type {Point} */ { failed, seconds }) => failed / seconds,
              },
            ]
          : []),
      ],
      { format: rate, least: 2, base: 10 },
    ),
    lineChart(
      "Throughput",
      timeline,
      [
        { name: "read", tone: "read", read: ({ read_bytes }) => read_bytes },
        { name: "write", tone: "write", read: ({ written_bytes }) => written_bytes },
      ],
      { format: throughput, least: 16_384, base: 2 },
    ),
  ];
}

/** @param {Part} part @param {AbortSignal} signal @param {(history: PartHistory, range: string) => void} [receive] */
export function historyCharts(part, signal, receive) {
  const [tools, grid] = [el("div", { class: "row" }), el("div", { class: `columns charts ${part.kind}` })];
  let range = Object.keys(RANGES).find((range) => range === place().query.get("range")) ?? "5m";
  let polling = new AbortController();
  /** @type {PartHistory | null | undefined} */
  let history;
  /** @type {number | null} */
  let pointedTime = null;

  function drawCharts() {
    if (!history) return;
    const { start, end, points } = history;
    const width = widthOf(points);
    const distance = (/** @type {Point} */ { time }) => Math.abs(time - (pointedTime ?? 0));
    const nearest =
      pointedTime === null ? undefined : points.toSorted((a, b) => distance(a) - distance(b))[0];
    const pointAt = (/** @type {number | null} */ time) => {
      pointedTime = time;
      drawCharts();
    };
    update(grid, charts({ start, end, points, width, pointed: nearest, pointAt }, part.kind !== "switch"));
  }

  function drawTools() {
    const choice = (/** @type {[string, [string, number]]} */ [value, [label]]) =>
      button(label, () => choose(value), { "aria-pressed": String(value === range) });
    const remark =
      history === null
        ? "This switch is of an earlier release, which keeps no load."
        : history?.archive_error && `The archive may lack minutes: ${visible(history.archive_error)}.`;
    update(
      tools,
      el("h2", {}, part.kind === "switch" ? "All traffic" : "Over time"),
      el("span", { class: "grow" }, remark && small(remark)),
      !capture() &&
        el(
          "div",
          { class: "choices", role: "group", "aria-label": "Time range" },
          Object.entries(RANGES).map(choice),
        ),
    );
  }

  /** @param {string} chosen */
  function choose(chosen) {
    polling.abort();
    [range, polling, pointedTime] = [chosen, new AbortController(), null];
    const alive = AbortSignal.any([signal, polling.signal]);
    remember({ range: range === "5m" ? null : range });
    drawTools();
    const step = async () => {
      const answer = await callLoad("load/history", { ...part, range });
      if (alive.aborted) return;
      history = answer;
      drawTools();
      drawCharts();
      if (history) receive?.(history, capture() ? WHOLE_CAPTURE : `last ${RANGES[range][0]}`);
    };
    poll(alive, step, RANGES[range][1]);
  }

  choose(range);
  return el("div", { class: "stack close" }, tools, grid);
}
