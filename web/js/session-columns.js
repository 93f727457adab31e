// Sessions and findings, as the overview and the session pages list them.

import { el } from "./dom.js";
import { count, duration, plural, sentence, throughput, visible, when } from "./format.js";
import { problemOfSession, problemTone } from "./problems.js";
import { link } from "./state.js";
import { badge, dot, empty, small, toneOf } from "./widgets.js";

/** @import { Session, TraceRecord } from "./types.js" */
/** @import { Column } from "./widgets.js" */

/** @param {Session} session */
export function meanLatency(session) {
  return session.completed ? duration(session.latency_sum / session.completed) : "–";
}

/** @param {Session} session */
export function nameOf(session) {
  return visible(session.initiator) || "(no name given)";
}

/** @param {Session} session */
export function health(session) {
  const problem = problemOfSession(session.id);
  if (problem) return badge(problemTone(problem), problem.kind.replace("io-", "").replace("-", " "));
  if (session.violations) return badge("bad", plural(session.violations, "violation"));
  return session.state === "login" ? badge("accent", "logging in") : badge("good", "healthy");
}

/** @type {Column<Session>[]} */
export const WHO = [
  [
    "Initiator",
    (s) => [
      el("a", { href: link(`sessions/${s.id}`) }, nameOf(s)),
      small(`${s.alias ? `${visible(s.alias)} · ` : ""}${s.from}`),
    ],
  ],
  [
    "Target",
    (s) => [
      el("span", { class: "name" }, visible(s.target ?? (s.initiator ? "discovery" : "–"))),
      small(s.route ? [s.route, s.via].filter(Boolean).join(" → ") : s.target && s.tsih ? "local" : ""),
    ],
  ],
];

/** @type {Column<import("./rates.js").BusySession>[]} */
export const LOAD = [
  ["I/O", (s) => [`${count(s.iops)}/s`, small(throughput(s.rate))], "right"],
  ["Latency", (s) => (s.latency === null ? "–" : duration(s.latency)), "right"],
  ["Health", health, "right"],
];

/** @param {TraceRecord[]} findings */
export function findingList(findings) {
  const item = (/** @type {TraceRecord} */ finding) =>
    el(
      "li",
      {},
      dot(toneOf(finding.severity)),
      sentence(visible(finding.message)),
      el(
        "span",
        { class: "small" },
        when(finding.time),
        ` · ${finding.event}`,
        finding.session && [
          " · ",
          el("a", { href: link(`sessions/${finding.session}`) }, `session ${finding.session}`),
        ],
      ),
    );
  return findings.length ? el("ul", { class: "findings" }, findings.map(item)) : empty("Nothing to report.");
}
