// What the switch's health model finds wrong, in words and colours.

import { el } from "./dom.js";
import { plural, sentence, visible, when } from "./format.js";
import { link, state } from "./state.js";
import { badge, card, dot, small } from "./widgets.js";

/** @import { Health, Problem } from "./types.js" */

const MOST_LISTED = 12;

/** The worst problem of each session. @type {WeakMap<Health, Map<number, Problem>>} */
const bySession = new WeakMap();

/** @param {{state: string}} problem */
export function problemTone({ state }) {
  return { failing: "bad", degraded: "warning" }[state] ?? "good";
}

/** @param {number} id */
export function problemOfSession(id) {
  const { health } = state;
  if (!health) return undefined;
  if (!bySession.has(health)) {
    const pairs = health.problems.flatMap((problem) =>
      problem.sessions.map((id) => /** @type {const} */ ([id, problem])),
    );
    bySession.set(health, new Map(pairs.reverse()));
  }
  return bySession.get(health)?.get(id);
}

/** The worst problem of a next hop, or of something behind it. @param {string} name */
export function problemOfHop(name) {
  const isOfIt = (/** @type {Problem} */ { subject }) =>
    subject === `next hop ${name}` || subject.endsWith(` at ${name}`);
  return state.health?.problems.find(isOfIt);
}

/** @param {Problem} problem */
function item(problem) {
  const { subject, message, since, side, sessions } = problem;
  return el(
    "li",
    {},
    dot(problemTone(problem)),
    el("strong", {}, `${visible(subject)}: `),
    sentence(visible(message)),
    el(
      "span",
      { class: "small" },
      `At the ${side}, since ${when(since)}`,
      sessions.length > 0 && [
        " · ",
        el("a", { href: link(`sessions/${sessions.at(-1)}`) }, `session ${sessions.at(-1)}`),
      ],
    ),
  );
}

/** Nothing while all is well. */
export function problemCard() {
  const { health } = state;
  if (!health?.problems.length) return null;
  const more = Math.max(0, health.problems.length - MOST_LISTED) + health.unlisted;
  return card(
    "What is wrong",
    [more > 0 && small(`And ${plural(more, "lesser problem")}`), badge(problemTone(health), health.state)],
    el("ul", { class: "findings" }, health.problems.slice(0, MOST_LISTED).map(item)),
  );
}
