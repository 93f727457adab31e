// What a load looks like, and where its time goes.

import { el, svg } from "../dom.js";
import { count, duration, percent, sentence } from "../format.js";
import { card, dot, empty, facts, small } from "../widgets.js";

/** @import { Leg, Shape, TimeSplit } from "../types.js" */

const SIZES = ["½", "1", "2", "4", "8", "16", "32", "64", "128", "256", "512", "1M", "more"];
const DEPTHS = ["1", "2", "4", "8", "16", "32", "64", "128", "more"];
const NO_COMMANDS = "No reads or writes in this time.";

/** @param {number[]} counts */
function sum(counts) {
  return counts.reduce((sum, count) => sum + count, 0);
}

/** Columns of stacked parts, each with its share above it. @param {string} title @param {string[]} labels @param {[tone: string, counts: number[]][]} series */
function histogram(title, labels, series) {
  const totals = labels.map((_, index) => sum(series.map(([, counts]) => counts[index])));
  const [all, most, width] = [sum(totals), Math.max(...totals), 100 / labels.length];
  const column = (/** @type {string} */ label, /** @type {number} */ index) => {
    const x = `${(index + 0.5) * width}%`;
    let top = 100;
    const part = (/** @type {[string, number[]]} */ [tone, counts]) => {
      const height = (counts[index] / most) * 100;
      top -= height;
      return svg("rect", {
        class: tone,
        x: `${(index + 0.12) * width}%`,
        width: `${width * 0.76}%`,
        y: `${top}%`,
        height: `${height}%`,
      });
    };
    return svg(
      "g",
      {},
      svg("title", {}, `${count(totals[index])} of ${count(all)}`),
      series.map(part),
      totals[index] > 0 && svg("text", { x, y: `${top}%`, dy: -4 }, percent(totals[index], all)),
      svg("text", { x, y: "100%", dy: 14 }, label),
    );
  };
  const told = labels.flatMap((label, index) =>
    totals[index] ? [`${label}: ${percent(totals[index], all)}`] : [],
  );
  return el(
    "figure",
    { class: "histogram" },
    el("figcaption", { class: "small" }, title),
    svg(
      "svg",
      { role: "img", "aria-label": told.join(", ") },
      svg("line", { x1: 0, x2: "100%", y1: "100%", y2: "100%" }),
      labels.map(column),
    ),
  );
}

/** @param {Shape} shape @param {string} range */
export function shapeCard({ read_sizes, write_sizes, depths, sequential, misaligned }, range) {
  const [reads, writes] = [sum(read_sizes), sum(write_sizes)];
  const all = reads + writes;
  const toned = (/** @type {string} */ tone, /** @type {number} */ part) =>
    el("span", {}, dot(tone), percent(part, all));
  return card(
    "Load shape",
    [small(sentence(range))],
    all
      ? [
          facts([
            ["Reads", toned("read", reads)],
            ["Writes", toned("write", writes)],
            ["Sequential", percent(sequential, all)],
            ["Random", percent(all - sequential, all)],
            ["Off 4 KiB", percent(misaligned, all)],
          ]),
          el(
            "div",
            { class: "columns padded" },
            histogram("Size, up to this many KiB", SIZES, [
              ["read", read_sizes],
              ["write", write_sizes],
            ]),
            histogram("Queue depth of a connection, up to", DEPTHS, [["accent", depths]]),
          ),
        ]
      : empty(NO_COMMANDS),
  );
}

/** @param {Leg} leg */
export function legWords({ round_trip, sent, resent }) {
  return `${round_trip ? `${duration(round_trip)} round trip, ` : ""}${resent ? percent(resent, sent) : "nothing"} sent again`;
}

/** @param {TimeSplit | null | undefined} time @param {string} range */
export function timeCard(time, range) {
  const title = "Where the time goes";
  if (!time) return card(title, [small(sentence(range))], empty(NO_COMMANDS));
  /** @type {[string, string, number][]} */
  const parts = [
    ["Host", "write", time.host],
    ["This switch", "tail", time.switch],
    ["Network", "read", time.network],
    ["Target", "accent", time.target],
  ];
  const whole = sum(parts.map(([, , seconds]) => seconds));
  let left = 0;
  const piece = (/** @type {[string, string, number]} */ [, tone, seconds]) => {
    const width = (seconds / (whole || 1)) * 100;
    left += width;
    return svg("rect", { class: tone, x: `${left - width}%`, width: `${width}%`, height: "100%" });
  };
  return card(
    title,
    [small(`A mean of ${duration(whole)} · ${range}`)],
    el("div", { class: "padded" }, svg("svg", { class: "split", "aria-hidden": true }, parts.map(piece))),
    facts(
      // Without round trips, as in a capture, the switch and the network cannot be told apart from the ends.
      parts
        .filter(([name]) => time.host_leg.round_trip > 0 || ["Host", "Target"].includes(name))
        .map(([name, tone, seconds]) => [
          name,
          el("span", {}, dot(tone), duration(seconds), small(percent(seconds, whole))),
        ]),
    ),
    facts([
      ["To the host", legWords(time.host_leg)],
      ["To the next hop", time.hop_leg && legWords(time.hop_leg)],
    ]),
  );
}
