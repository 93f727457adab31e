// Sessions and findings, as the pages list them.

import { call } from "./api.js";
import { dataTable } from "./data-table.js";
import { el } from "./dom.js";
import { duration, plural, sentence, visible, when } from "./format.js";
import { callLoad, loadColumns, stateTone, stateWords, urgency } from "./load/parts.js";
import { learnNames, shortName } from "./names.js";
import { capture, link } from "./state.js";
import { badge, dot, empty, toneOf } from "./widgets.js";

/** @import { PartLoad, Session, TraceRecord } from "./types.js" */
/** @import { Column } from "./data-table.js" */
/** @typedef {Session & {load?: PartLoad}} LiveSession */

/** @param {Session} session */
export function meanLatency(session) {
  return session.completed ? duration(session.latency_sum / session.completed) : "–";
}

/** Its names in the lists of load. Addresses stand in where the login was not seen. @param {Session} session */
export function partsOf({ initiator, target, observed, from, via }) {
  return observed && !initiator
    ? { initiator: from.replace(/^\[|\]?:\d+$/g, ""), target: via }
    : { initiator, target };
}

/** @param {Session} session */
export function nameOf(session) {
  return visible(partsOf(session).initiator) || "(no name given)";
}

/** @param {LiveSession} session @returns {[tone: string, words: string]} */
function healthOf({ load, health, violations, state, ended }) {
  if (load?.problem) return [stateTone(load), stateWords(load)];
  if (health && health !== "ok") return [stateTone({ state: health }), health];
  if (violations) return ["bad", plural(violations, "violation")];
  if (ended && ended.severity !== "info") return ["warning", "broke off"];
  return state === "login" ? ["accent", "logging in"] : ["good", "healthy"];
}

/** @param {LiveSession} session */
export function health(session) {
  return badge(...healthOf(session));
}

/** With `all`, discovery sessions and logins too. @param {boolean} all @returns {Promise<LiveSession[]>} */
export async function liveSessions(all) {
  /** @type {[Session[], PartLoad[] | null]} */
  const [sessions, loads] = await Promise.all([
    call("sessions", { query: { all, brief: true } }),
    callLoad("load", { kind: "session" }),
  ]);
  const byId = new Map(loads?.map((load) => [Number(load.name), load]));
  learnNames(sessions.flatMap(({ initiator, target }) => [initiator, target]));
  return sessions.map((session) => ({ ...session, load: byId.get(session.id) }));
}

/** @param {Session} session */
function targetOf(session) {
  const { target, initiator } = partsOf(session);
  return target ?? (initiator ? "discovery" : "–");
}

/** @param {Session} session */
function wayOf({ via, route, target, tsih }) {
  return via ?? (route ? "" : target && tsih ? "local" : "");
}

/** @type {Column<Session>[]} */
export const WHO = [
  { title: "#", width: 64, isMinor: true, text: ({ id }) => String(id), value: ({ id }) => id },
  {
    title: "Initiator",
    group: (s) => (s.initiator ? shortName(s.initiator) : ""),
    text: nameOf,
    cell: (s) =>
      el(
        "a",
        { href: link(`sessions/${s.id}`), "aria-label": nameOf(s) },
        s.initiator ? shortName(s.initiator) : nameOf(s),
      ),
  },
  {
    title: "From",
    isMinor: true,
    text: ({ from, alias }) =>
      [from.replace(/:\d+$/, ""), alias && visible(alias)].filter(Boolean).join(" · "),
  },
  {
    title: "Target",
    group: (s) => (s.target ? shortName(s.target) : targetOf(s)),
    text: (s) => visible(targetOf(s)),
    cell: (s) => (s.target ? shortName(s.target) : targetOf(s)),
  },
  {
    title: "Next hop",
    isMinor: true,
    text: (s) => [wayOf(s), s.route, s.observed && "observed"].filter(Boolean).join(" · "),
    cell: (s) => (s.observed && !capture() ? `observed · ${wayOf(s)}` : wayOf(s) || s.route),
    group: wayOf,
  },
];

/** @param {string} title @param {AbortSignal} signal */
export function liveTable(title, signal) {
  /** @type {Column<LiveSession>[]} */
  const columns = [
    ...WHO,
    {
      title: "Health",
      width: 116,
      text: (s) => `${healthOf(s)[1]} (${s.health ?? "ok"})`,
      cell: health,
      value: (s) => (s.load ? urgency(s.load) : 0) + (s.violations ? 1e9 : 0),
    },
    ...loadColumns((/** @type {LiveSession} */ { load }) => load).map((column) => ({
      ...column,
      isMinor: true,
    })),
  ];
  return dataTable({
    title,
    id: "",
    columns,
    key: ({ id }) => id,
    sort: "Health",
    whenEmpty: "No initiator is logged in.",
    signal,
  });
}

/** Advice comes last, and each piece once. @param {TraceRecord[]} findings @param {number} most */
export function findingList(findings, most = Infinity) {
  const item = (/** @type {TraceRecord} */ finding) =>
    el(
      "li",
      {},
      dot(toneOf(finding.severity)),
      sentence(visible(finding.message)),
      el(
        "span",
        { class: "small" },
        capture()
          ? el("a", { href: link("trace", { around: finding.time }) }, when(finding.time))
          : when(finding.time),
        ` · ${finding.event}`,
        finding.initiator && ` · ${shortName(finding.initiator)}`,
        finding.target && ` → ${shortName(finding.target)}`,
        finding.session && [
          " · ",
          el("a", { href: link(`sessions/${finding.session}`) }, `session ${finding.session}`),
        ],
      ),
    );
  const { true: notices = [], false: others = [] } = Object.groupBy(findings, ({ severity }) =>
    String(severity === "notice"),
  );
  const advice = [...Map.groupBy(notices, ({ event }) => event).values()].map(([newest]) => newest);
  const list = (/** @type {TraceRecord[]} */ some) => el("ul", { class: "findings" }, some.map(item));
  return [
    others.length ? list(others.slice(0, most)) : empty("Nothing to report."),
    advice.length > 0 &&
      el("details", { class: "more" }, el("summary", {}, `Advice (${advice.length})`), list(advice)),
  ];
}
