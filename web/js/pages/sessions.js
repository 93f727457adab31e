import { call, poll } from "../api.js";
import { el, update } from "../dom.js";
import { bytes, count, duration, sentence, visible, when } from "../format.js";
import { rateMeter } from "../rates.js";
import { LOAD, WHO } from "../session-columns.js";
import { remember } from "../state.js";
import { card, dot, small, table, toneOf } from "../widgets.js";

/** @import { Session } from "../types.js" */
/** @import { BusySession } from "../rates.js" */
/** @import { Column } from "../widgets.js" */

const MOST_LISTED = 200;

/** @type {Column<BusySession>[]} */
const LIVE = [
  ["#", (s) => s.id],
  ...WHO,
  ["Since", (s) => when(s.started), "right"],
  ["Read", (s) => bytes(s.bytes_read), "right"],
  ["Written", (s) => bytes(s.bytes_written), "right"],
  ["Errors", (s) => count(s.errors), "right"],
  ...LOAD,
];

/** @type {Column<Session>[]} */
const ENDED = [
  ["#", (s) => s.id],
  ...WHO,
  ["Why it ended", ({ ended }) => ended && [dot(toneOf(ended.severity)), sentence(visible(ended.reason))]],
  [
    "Ended",
    ({ ended, started }) =>
      ended && [
        when(ended.time),
        small(
          `after ${duration(Math.max(1, Math.round((Date.parse(ended.time) - Date.parse(started)) / 1000)))}`,
        ),
      ],
    "right",
  ],
];

/** @param {import("../types.js").View} view */
export function showSessions({ root, query, signal }) {
  const measure = rateMeter();
  const lists = el("div", { class: "stack" });
  const search = el("input", {
    type: "search",
    size: 36,
    placeholder: "Name, alias, address or route",
    "aria-label": "Search sessions",
    value: query.get("search"),
  });
  let [live, ended] = [/** @type {BusySession[]} */ ([]), /** @type {Session[]} */ ([])];

  /** @template {Session} S @param {string} title @param {Column<S>[]} columns @param {S[]} all @param {string} whenEmpty */
  function list(title, columns, all, whenEmpty) {
    const wanted = search.value.trim().toLowerCase();
    const found = all.filter((s) =>
      [s.initiator, s.alias, s.target, s.from, s.route].join(" ").toLowerCase().includes(wanted),
    );
    const shown = found.slice(0, MOST_LISTED);
    const note = shown.length < all.length ? `${shown.length} of ${count(all.length)}` : "";
    return card(
      title,
      [small(note)],
      table(columns, shown, ({ id }) => id, all.length ? "None matches." : whenEmpty),
    );
  }

  const draw = () =>
    update(
      lists,
      list("Live", LIVE, live, "No initiator is logged in."),
      list("Ended", ENDED, ended, "No session has ended since the switch started."),
    );
  search.oninput = () => {
    remember({ search: search.value });
    draw();
  };
  root.append(el("div", { class: "row" }, el("h1", { class: "grow" }, "Sessions"), search), lists);
  poll(signal, async () => {
    const answers = await Promise.all([call("sessions?all=true"), call("sessions?ended=true")]);
    [live, ended] = [measure(answers[0]), answers[1]];
    draw();
  });
}
