import { call, poll } from "../api.js";
import { dataTable } from "../data-table.js";
import { el } from "../dom.js";
import { duration, sentence, visible, when } from "../format.js";
import { learnNames } from "../names.js";
import { liveSessions, liveTable, WHO } from "../session-columns.js";
import { dot, toneOf } from "../widgets.js";

/** @import { Session } from "../types.js" */

/** @param {Session} session */
function reasonOf({ ended }) {
  return sentence(visible(ended?.reason ?? ""));
}

/** In seconds. @param {Session} session */
function lifeOf({ ended, started }) {
  return Math.max(1, Math.round((Date.parse(ended?.time ?? started) - Date.parse(started)) / 1000));
}

/** @type {import("../data-table.js").Column<Session>[]} */
const ENDED = [
  ...WHO.map((column) => ({ ...column, width: column.width ?? 135, isMinor: column.title !== "Initiator" })),
  {
    title: "Why it ended",
    group: reasonOf,
    text: reasonOf,
    cell: (s) => [dot(toneOf(s.ended?.severity ?? "")), reasonOf(s)],
  },
  {
    title: "After",
    width: 72,
    isMinor: true,
    isFigure: true,
    text: (s) => duration(lifeOf(s)),
    value: lifeOf,
  },
  {
    title: "Ended",
    width: 160,
    isMinor: true,
    isFigure: true,
    text: ({ ended }) => (ended ? when(ended.time) : ""),
    value: ({ ended }) => Date.parse(ended?.time ?? ""),
  },
];

/** @param {import("../types.js").View} view */
export function showSessions({ root, signal }) {
  const live = liveTable("Live", signal);
  const ended = dataTable({
    title: "Ended",
    id: "ended",
    columns: ENDED,
    key: ({ id }) => id,
    sort: "Ended",
    whenEmpty: "No session has ended.",
    signal,
  });
  root.classList.add("fills");
  ended.element.classList.add("second");
  root.append(el("h1", { class: "unseen" }, "Sessions"), live.element, ended.element);
  poll(signal, async () => {
    /** @type {[Session[], Session[]]} */
    const [now, past] = await Promise.all([liveSessions(true), call("sessions?ended=true&brief=true")]);
    learnNames(past.flatMap(({ initiator, target }) => [initiator, target]));
    live.show(now);
    ended.show(past);
  });
}
