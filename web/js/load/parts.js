// Hosts, targets, LUNs, next hops and trunks: their names, links, states and figures.

import { ApiError, call } from "../api.js";
import { el } from "../dom.js";
import { count, duration, percent, rate, throughput, visible } from "../format.js";
import { learnNames, shortName } from "../names.js";
import { link } from "../state.js";
import { badge } from "../widgets.js";

/** @import { Figures, Part, PartLoad, TimeSplit } from "../types.js" */
/** @import { Column } from "../data-table.js" */

/** Each kind with its title, for one and for many. @type {Record<string, [string, string]>} */
export const KINDS = {
  lun: ["LUN", "LUNs"],
  initiator: ["Initiator", "Initiators"],
  target: ["Target", "Targets"],
  hop: ["Next hop", "Next hops"],
  trunk: ["Trunk", "Incoming trunks"],
};

/** Null from a peer of an earlier release, which counts no load. @param {string} path @param {import("../api.js").Query} [query] */
export function callLoad(path, query) {
  return call(path, { query }).catch((error) => {
    if (error instanceof ApiError && error.status === 404) return null;
    throw error;
  });
}

/** A LUN's target and number. @param {string} name */
function lunOf(name) {
  const slash = name.lastIndexOf("/");
  return slash < 0 ? [name, "?"] : [name.slice(0, slash), name.slice(slash + 1)];
}

/** @param {Part[]} parts */
export function learnParts(parts) {
  learnNames(parts.map(({ kind, name }) => ({ initiator: name, target: name, lun: lunOf(name)[0] })[kind]));
}

/** @param {Part} part @param {(name: string) => string} [write] How to write an iSCSI name. */
export function partName({ kind, name }, write = shortName) {
  if (kind === "lun") return `${write(lunOf(name)[0])} LUN ${visible(lunOf(name)[1])}`;
  return kind === "initiator" || kind === "target" ? write(name) : visible(name);
}

/** @param {Part} part */
export function partHref({ kind, name }) {
  return link(`load/${kind}`, { name });
}

/** @param {Part} part */
export function partLink(part) {
  return el("a", { href: partHref(part), title: partName(part, visible) }, partName(part));
}

/** The filter for its records. A next hop has none but its sessions. @param {Part} part @param {number[]} sessions */
export function traceFilter({ kind, name }, sessions) {
  const is = (/** @type {string} */ field, /** @type {string} */ value) =>
    `${field} == ${JSON.stringify(value)}`;
  if (kind === "lun") return `${is("target", lunOf(name)[0])} && lun == ${Number(lunOf(name)[1])}`;
  return kind === "hop" ? sessions.map((id) => `session == ${id}`).join(" || ") : is(kind, name);
}

/** @param {{state: string}} part */
export function stateTone({ state }) {
  return { failing: "bad", degraded: "warning" }[state] ?? "good";
}

/** @param {PartLoad} load */
export function stateWords({ problem, troubled_sessions, kind }) {
  if (problem) return problem.replace("io-", "").replace("-", " ");
  // A LUN's sessions are its target's, whose trouble may be with another LUN.
  return troubled_sessions && kind !== "lun" ? "affected" : "healthy";
}

/** @param {PartLoad} load */
export function stateBadge(load) {
  return badge(stateWords(load) === "affected" ? "neutral" : stateTone(load), stateWords(load));
}

/** @param {Figures} figures */
export function commands({ reads, writes, others }) {
  return reads + writes + others;
}

/** @param {Figures} figures */
export function moved({ read_bytes, written_bytes }) {
  return read_bytes + written_bytes;
}

/** A slow or quiet part may finish nothing in one step, so the last minute stands in. That would mislead
 * for one that fails or hangs. @param {PartLoad} load */
export function latencyOf({ now, recent, state }) {
  return now.latency ?? (state === "failing" ? null : recent.latency);
}

/** The worst first, and then the busiest. @param {PartLoad} load */
export function urgency(load) {
  const rank = { bad: 3, warning: 2, good: 0 }[stateTone(load)] || Number(stateWords(load) === "affected");
  return rank * 1e9 + commands(load.recent);
}

/** @param {TimeSplit} time */
function mostTime({ host, switch: held, network, target }) {
  const [[place, most]] = Object.entries({ target, host, switch: held, network }).sort(
    ([, a], [, b]) => b - a,
  );
  return `${place} ${percent(most, host + held + network + target)}`;
}

/** @template T @param {(row: T) => PartLoad | undefined} loadOf @returns {Column<T>[]} */
export function loadColumns(loadOf) {
  /** @param {string} title @param {number} width @param {(load: PartLoad) => number | undefined} read @param {(value: number) => string} format @param {boolean} isMinor */
  const figure = (title, width, read, format, isMinor) => {
    const of = (/** @type {T} */ row) => {
      const load = loadOf(row);
      return load && read(load);
    };
    const text = (/** @type {T} */ row) => (of(row) === undefined ? "–" : format(of(row) ?? 0));
    return { title, width, isMinor, isFigure: true, text, value: (/** @type {T} */ row) => of(row) ?? -1 };
  };
  const where = (/** @type {T} */ row) => {
    const time = loadOf(row)?.time;
    return time ? mostTime(time) : "–";
  };
  return [
    figure("I/O", 76, ({ now }) => commands(now), rate, true),
    figure("Data", 92, ({ now }) => moved(now), throughput, true),
    figure("Median", 88, (load) => latencyOf(load)?.p50, duration, false),
    figure("p99", 76, (load) => latencyOf(load)?.p99, duration, true),
    { title: "Most time at", width: 112, isMinor: true, text: where },
    figure("Failed", 70, ({ recent }) => recent.failed, count, true),
  ];
}

/** @param {string} kind @returns {Column<PartLoad>[]} */
export function partColumns(kind) {
  return [
    { title: KINDS[kind][0], text: (load) => partName(load, visible), cell: partLink },
    {
      title: "Health",
      width: 116,
      text: (load) => `${stateWords(load)} (${load.state})`,
      cell: stateBadge,
      value: urgency,
    },
    {
      title: "Sessions",
      width: 84,
      isMinor: true,
      isFigure: true,
      text: ({ sessions }) => count(sessions),
      value: ({ sessions }) => sessions,
    },
    ...loadColumns((/** @type {PartLoad} */ load) => load),
  ];
}
