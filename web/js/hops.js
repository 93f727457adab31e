// Next hops in words and colours.

import { el } from "./dom.js";
import { duration, sentence } from "./format.js";
import { stateTone } from "./load/parts.js";
import { dot, small } from "./widgets.js";

/** @import { Hop } from "./types.js" */

/** @param {{address?: string, bind?: string | null, trunk?: string | null}} hop */
export function hopName({ address, bind, trunk }) {
  return [address, bind && `from ${bind}`, trunk && `by trunk ${trunk}`].filter(Boolean).join(" ");
}

/** @param {Hop} hop */
export function hopTone({ state, drained, warning }) {
  return state === "down" ? "bad" : drained || warning ? "warning" : state === "up" ? "good" : "neutral";
}

/** A few words, for a box on a map. @param {Hop} hop */
export function hopNote({ state, drained, error, latency, warning }) {
  const cause = error?.replace(/^.*(: | (?=did not))| \(os error \d+\)/g, "");
  return (
    cause ??
    [
      state === "unknown" ? "not tried yet" : state,
      drained && "drained",
      warning && "unsafe backup",
      latency && duration(latency),
    ]
      .filter(Boolean)
      .join(" · ")
  );
}

/** @param {Hop & {problem?: import("./types.js").Problem}} hop @param {import("./dom.js").Child[]} more */
export function hopLine(hop, ...more) {
  const problem = hop.state === "down" ? undefined : hop.problem;
  return el(
    "div",
    { class: "hop" },
    dot(problem ? stateTone(problem) : hopTone(hop)),
    el("code", {}, hopName(hop)),
    more,
    small(sentence(hop.error ?? hop.warning ?? hopNote(hop)) + (problem ? ` · ${problem.kind}` : "")),
  );
}
