// What the switch's health model finds wrong.

import { el } from "./dom.js";
import { duration, plural, sentence, visible, when } from "./format.js";
import { partHref, stateTone } from "./load/parts.js";
import { capture, link, state } from "./state.js";
import { badge, card, small } from "./widgets.js";

/** @import { PartLoad, Problem } from "./types.js" */

/** The rest open on a click. */
const MOST_SHOWN = 5;

/** Those that a part is the culprit of, or that its sessions feel. @param {PartLoad} load @param {Set<number>} ids */
export function problemsOf({ kind, name, problem: worst }, ids) {
  const isOwn = (/** @type {Problem} */ { part }) => part?.kind === kind && part.name === name;
  // A LUN's sessions are its target's, and also feel the trouble of the target's other LUNs.
  const isFelt = (/** @type {Problem} */ problem) =>
    problem.sessions.some((id) => ids.has(id)) &&
    (kind !== "lun" || (problem.part?.kind !== "lun" && problem.kind === worst));
  return state.health?.problems.filter((problem) => isOwn(problem) || isFelt(problem)) ?? [];
}

/** The worst problem of a next hop, or of something behind it. @param {string} name */
export function problemOfHop(name) {
  return state.health?.problems.find(
    ({ subject }) => subject === `next hop ${name}` || subject.endsWith(` at ${name}`),
  );
}

/** @param {Problem} problem */
function pageOf({ part, subject, sessions }) {
  if (part) return partHref(part);
  const section = { rule: "rules", sink: "sinks", "the filesystem": "targets" }[
    /^(rule|sink|the filesystem) /.exec(subject)?.[1] ?? ""
  ];
  return section ? link(`configure/${section}`) : sessions.length > 0 && link(`sessions/${sessions.at(-1)}`);
}

/** @param {Problem} problem */
function item(problem) {
  const { kind, subject, message, since, side } = problem;
  const [href, seconds] = [pageOf(problem), Math.max(1, Math.round((Date.now() - Date.parse(since)) / 1000))];
  return el(
    "li",
    { class: stateTone(problem), "data-key": `${kind} ${subject}` },
    el(
      "div",
      { class: "row" },
      el("strong", {}, href ? el("a", { href }, visible(subject)) : visible(subject)),
      badge(stateTone(problem), `at the ${side}`),
      small(capture() ? `at ${when(since)}` : `since ${when(since)}, for ${duration(seconds)}`),
    ),
    sentence(visible(message)),
  );
}

/** Nothing without any. @param {Problem[]} problems @param {number} unlisted */
export function problemCard(problems, unlisted = 0) {
  if (!problems.length) return null;
  const list = (/** @type {Problem[]} */ some) => el("ul", { class: "problems" }, some.map(item));
  const rest = problems.slice(MOST_SHOWN);
  return card(
    capture() ? "What went wrong" : "What is wrong",
    [badge(stateTone(problems[0]), problems[0].state)],
    list(problems.slice(0, MOST_SHOWN)),
    rest.length > 0 &&
      el(
        "details",
        { class: "more" },
        el("summary", {}, plural(rest.length + unlisted, "more problem")),
        list(rest),
      ),
  );
}
