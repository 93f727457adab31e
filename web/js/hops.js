// Next hops in words and colours.

import { el } from "./dom.js";
import { count, duration, plural, sentence } from "./format.js";
import { stateTone } from "./load/parts.js";
import { dot, small } from "./widgets.js";

/** @import { Hop } from "./types.js" */

/** @typedef {{address?: string, bind?: string | null, trunk?: string | null}} NamedHop */

/** A form may leave out the address of a switch that dials in. @param {NamedHop} hop */
export function hopAddress({ address, trunk }) {
  return address ?? `trunk:${trunk}`;
}

/** @param {NamedHop} hop */
export function hopName(hop) {
  const { bind, trunk } = hop;
  const address = hopAddress(hop);
  const byTrunk = trunk && address !== `trunk:${trunk}` && `by trunk ${trunk}`;
  return [address, bind && `from ${bind}`, byTrunk].filter(Boolean).join(" ");
}

/** @param {import("./types.js").Savings} savings */
export function accelerationWords({ accelerated_writes, ordinary_writes, round_trips_saved }) {
  const writes = plural(accelerated_writes + ordinary_writes, "write");
  return `${count(accelerated_writes)} of ${writes} accelerated, ${plural(round_trips_saved, "round trip")} saved`;
}

/** @param {import("./types.js").Savings} savings */
export function compressionWords({ compression_ratio }) {
  return `${(compression_ratio ?? 1).toFixed(1)} to 1`;
}

/** @param {import("./types.js").Savings} savings */
function savingsWords(savings) {
  const parts = [
    savings.accelerate && accelerationWords(savings),
    savings.compress && `compressed ${compressionWords(savings)}`,
  ];
  return savings.hindrance ?? parts.filter(Boolean).join(" · ");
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
    hop.savings && small(sentence(savingsWords(hop.savings))),
  );
}
