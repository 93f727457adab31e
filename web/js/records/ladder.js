// Draws records as arrows between the initiator, the switch and the target.

import { el, svg } from "../dom.js";
import { duration, elapsed } from "../format.js";
import { shortName } from "../names.js";
import { toneOfRecord } from "./meaning.js";

/** @import { TraceRecord } from "../types.js" */

const [WIDTH, ROW, INITIATOR, SWITCH, TARGET] = [1140, 36, 200, 590, 980];
const LABEL_CHARACTERS = 102;

/** @param {TraceRecord} record @param {number} y */
function arrow(record, y) {
  const far = record.at_switch ? SWITCH : TARGET;
  const [from, to] = record.sender === "initiator" ? [INITIATOR, far] : [far, INITIATOR];
  const back = Math.sign(from - to) * 9;
  return [
    svg("line", { x1: from, x2: to + back, y1: y, y2: y }),
    svg("path", { d: `M${to} ${y} l${back} -4.5 v9 z` }),
    svg("circle", { cx: SWITCH, cy: y, r: 3 }),
  ];
}

/** @param {TraceRecord[]} records @param {TraceRecord | undefined} focus */
export function ladder(records, focus) {
  const named = records.findLast((record) => record.initiator) ?? records[0];
  const lanes = [
    [INITIATOR, "Initiator", named.initiator ? shortName(named.initiator) : named.from],
    [SWITCH, "Switch", named.portal],
    [TARGET, "Target", named.target ? shortName(named.target) : "discovery"],
  ];
  const heads = lanes.flatMap(([x, role, name]) => [
    svg("text", { x, y: 18, class: "lane" }, role),
    svg("text", { x, y: 36, class: "note", "text-anchor": "middle" }, name),
  ]);
  const height = ROW * records.length + 16;
  const rungs = records.map((record, index) => {
    const y = ROW * (index + 1) - 4;
    const { summary, latency, time } = record;
    const label = summary.length > LABEL_CHARACTERS ? `${summary.slice(0, LABEL_CHARACTERS)}…` : summary;
    const isPdu = record.kind === "pdu";
    return svg(
      "g",
      { class: `${toneOfRecord(record)}${record === focus ? " focus" : ""}` },
      svg("title", {}, summary),
      svg("text", { x: 0, y: y + 4 }, duration(Math.max(0, elapsed(records[0].time, time)))),
      index > 0 &&
        svg(
          "text",
          { x: 82, y: y + 4, class: "note" },
          `+${duration(Math.max(0, elapsed(records[index - 1].time, time)))}`,
        ),
      isPdu && arrow(record, y),
      svg("text", { x: INITIATOR + 16, y: isPdu ? y - 8 : y, class: !isPdu && "toned" }, label),
      latency !== undefined &&
        svg("text", { x: TARGET + 16, y: y + 4, class: "toned" }, `took ${duration(latency)}`),
    );
  });
  return [
    el(
      "div",
      { class: "lanes" },
      svg(
        "svg",
        { class: "ladder", viewBox: `0 0 ${WIDTH} 44` },
        svg("text", { x: 0, y: 36, class: "note" }, "At the switch"),
        heads,
      ),
    ),
    svg(
      "svg",
      {
        class: "ladder",
        viewBox: `0 0 ${WIDTH} ${height}`,
        role: "img",
        "aria-label": "Ladder diagram",
        tabindex: 0,
      },
      lanes.map(([x]) => svg("line", { x1: x, x2: x, y1: 0, y2: height })),
      rungs,
    ),
  ];
}
