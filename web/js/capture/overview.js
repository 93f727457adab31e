// A capture's first page, and its list of sessions.

import { call, poll } from "../api.js";
import { el, update } from "../dom.js";
import { count, duration, elapsed, visible } from "../format.js";
import { historyCharts, WHOLE_CAPTURE } from "../load/history.js";
import { shapeCard, timeCard } from "../load/shape.js";
import { problemCard } from "../problems.js";
import { findingList, liveSessions, liveTable } from "../session-columns.js";
import { capture, link, state } from "../state.js";
import { card, facts } from "../widgets.js";

const MOST_FINDINGS = 8;

/** @param {import("../types.js").Capture} capture @param {number} sessions */
function summary({ files, start, end, packets, records, unlisted_sessions }, sessions) {
  return card(
    visible(files.length > 3 ? `${files[0]} and ${files.length - 1} more files` : files.join(", ")),
    [],
    facts([
      ["Starts", new Date(start).toLocaleString("sv")],
      ["Lasts", duration(elapsed(start, end))],
      ["Packets", count(packets)],
      ["Records", count(records)],
      [
        "Sessions",
        count(sessions) + (unlisted_sessions ? `, and ${count(unlisted_sessions)} not listed` : ""),
      ],
    ]),
  );
}

/** @param {import("../types.js").View} view */
export function showCapture({ root, signal }) {
  const [top, shape] = [el("div", { class: "stack" }), el("div", { class: "columns wide-first even" })];
  const list = liveTable("Sessions", signal);
  const charts = historyCharts({ kind: "switch", name: "" }, signal, (history) =>
    update(shape, shapeCard(history.shape, WHOLE_CAPTURE), timeCard(history.time, WHOLE_CAPTURE)),
  );
  list.element.classList.add("short");
  root.append(el("h1", { class: "unseen" }, "Overview"), top, charts, shape, list.element);
  poll(signal, async () => {
    const [sessions, found] = await Promise.all([liveSessions(true), call("findings?count=2000")]);
    const [shown, { problems = [], unlisted = 0 }] = [capture(), state.health ?? {}];
    update(
      top,
      shown && summary(shown, sessions.length),
      problemCard(problems, unlisted),
      card(
        "First findings",
        [el("a", { href: link("trace", { filter: "finding" }) }, "All findings")],
        findingList(found.toReversed(), MOST_FINDINGS),
      ),
    );
    list.show(sessions);
  });
}

/** @param {import("../types.js").View} view */
export function showCaptureSessions({ root, signal }) {
  const list = liveTable("Sessions", signal);
  root.classList.add("fills");
  root.append(el("h1", { class: "unseen" }, "Sessions"), list.element);
  poll(signal, async () => list.show(await liveSessions(true)));
}
