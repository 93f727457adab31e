// One initiator, target, LUN, next hop or trunk.

import { poll } from "../api.js";
import { dataTable } from "../data-table.js";
import { el, update } from "../dom.js";
import { count, duration, rate, throughput, visible } from "../format.js";
import { historyCharts } from "../load/history.js";
import {
  callLoad,
  commands,
  KINDS,
  latencyOf,
  moved,
  partColumns,
  partName,
  stateBadge,
  traceFilter,
} from "../load/parts.js";
import { shapeCard, timeCard } from "../load/shape.js";
import { problemCard, problemsOf } from "../problems.js";
import { findingList, liveSessions, liveTable } from "../session-columns.js";
import { capture, link, traceTitle } from "../state.js";
import { badge, card, facts } from "../widgets.js";

/** @import { Part, PartHistory, PartLoad } from "../types.js" */
/** @import { LiveSession } from "../session-columns.js" */

/** A filter may have 8,192 characters. */
const MOST_TRACED = 300;

/** A next hop with too many sessions to name is traced by their routes. @param {Part} part @param {LiveSession[]} sessions */
function filterOf(part, sessions) {
  // The names of these are unknown, and their parts are named by addresses.
  if (sessions.some(({ initiator }) => !initiator)) {
    const any = sessions
      .slice(0, MOST_TRACED)
      .map(({ id }) => `session == ${id}`)
      .join(" || ");
    return part.kind === "lun" ? `(${any}) && lun == ${Number(part.name.split("/").at(-1))}` : any;
  }
  if (part.kind === "hop" && sessions.length && sessions.every(({ observed }) => observed))
    return `portal == ${part.name}`;
  if (part.kind !== "hop" || sessions.length <= MOST_TRACED)
    return traceFilter(
      part,
      sessions.map(({ id }) => id),
    );
  const routes = [...new Set(sessions.map(({ route }) => route))].slice(0, MOST_TRACED / 3);
  return routes.map((route) => `route == ${JSON.stringify(route)}`).join(" || ");
}

/** @param {Part} part @param {PartHistory | undefined} history @param {string} filter */
function heading(part, history, filter) {
  const [short, whole] = [partName(part), partName(part, visible)];
  return el(
    "div",
    { class: "row" },
    el(
      "div",
      { class: "grow title" },
      el("a", { class: "small", href: link(`load/${part.kind}`) }, KINDS[part.kind][1]),
      el("h1", {}, short),
      short !== whole && el("code", { class: "muted" }, whole),
    ),
    history && (history.is_listed ? stateBadge(history.load) : badge("neutral", "not in use")),
    filter && el("a", { href: link("trace", { filter }) }, traceTitle()),
  );
}

/** @param {PartLoad} load */
function summary(load) {
  const { now, recent, sessions, troubled_sessions } = load;
  const latency = latencyOf(load);
  const lately = capture() ? "" : ", last minute";
  return card(
    capture() ? "In the whole capture" : "Now",
    [],
    facts([
      ["I/Os", rate(commands(now))],
      ["Throughput", throughput(moved(now))],
      ["Median latency", latency && duration(latency.p50)],
      ["p99", latency && duration(latency.p99)],
      [`Failed${lately}`, count(recent.failed)],
      [`BUSY${lately}`, count(recent.turned_away)],
      [`Aborts${lately}`, count(recent.aborts)],
      ["Sessions", count(sessions) + (troubled_sessions ? `, ${count(troubled_sessions)} in trouble` : "")],
    ]),
  );
}

/** @param {import("../types.js").View} view @param {Part} part */
export function showPart({ root, signal }, part) {
  const [top, figures, findings] = [
    el("div", { class: "stack" }),
    el("div", { class: "columns wide-first even" }),
    el("div"),
  ];
  const sessions = liveTable(part.kind === "lun" ? "Sessions of its target" : "Sessions", signal);
  const luns = dataTable({
    title: "LUNs",
    id: "lun",
    columns: partColumns("lun"),
    key: ({ name }) => name,
    sort: "Health",
    whenEmpty: "None has been read or written yet.",
    signal,
  });
  /** @type {PartHistory | undefined} */
  let history;
  /** @type {LiveSession[] | undefined} */
  let live;

  function draw() {
    const ids = new Set(history?.sessions);
    const own = live?.filter(({ id }) => ids.has(id)) ?? [];
    update(
      top,
      heading(part, history, filterOf(part, own)),
      history && [problemCard(problemsOf(history.load, ids)), summary(history.load)],
    );
    if (history && live) sessions.show(own);
  }

  const charts = historyCharts(part, signal, (answer, range) => {
    history = answer;
    draw();
    update(figures, shapeCard(answer.shape, range), timeCard(answer.time, range));
    update(findings, card("Findings", [], findingList(answer.findings)));
  });
  document.title = `${partName(part)} · iscsi-switch`;
  draw();
  root.append(
    top,
    charts,
    figures,
    ...(part.kind === "target" ? [luns.element] : []),
    sessions.element,
    findings,
  );
  poll(signal, async () => {
    live = await liveSessions(false);
    draw();
    if (part.kind !== "target") return;
    /** @type {PartLoad[]} */
    const all = (await callLoad("load", { kind: "lun" })) ?? [];
    luns.show(all.filter(({ name }) => name.startsWith(`${part.name.toLowerCase()}/`)));
  });
}
