// Who reaches what through this switch.

import { duration, plural } from "../format.js";
import { hopName, hopNote, hopTone } from "../hops.js";
import {
  commands,
  latencyOf,
  learnParts,
  moved,
  partHref,
  partName,
  stateTone,
  stateWords,
} from "../load/parts.js";
import { partsOf } from "../session-columns.js";
import { link } from "../state.js";

/** @import { Box, Link } from "./graph.js" */
/** @import { Entry, Hop, Part, PartLoad, Status } from "../types.js" */

/** @param {Status} status */
function whereToConnect({ portals, intercepts = [], taps = [] }) {
  if (intercepts.length) return `intercepting new logins on ${intercepts.join(", ")}`;
  if (taps.length) return `watching ${taps.map((tap) => tap.interface).join(", ")}`;
  return `point an initiator at ${portals[0].advertise}`;
}

/**
 * @param {Status} status @param {import("../session-columns.js").LiveSession[]} sessions @param {PartLoad[]} loads
 * @param {Hop[]} hops @param {Entry[]} localTargets @returns {[[string, Box[]][], Link[]]}
 */
export function columnsAndLinks(status, sessions, loads, hops, localTargets) {
  const idOf = (/** @type {Part} */ { kind, name }) =>
    `${kind} ${kind === "hop" ? name : name.toLowerCase()}`;
  const loadOf = new Map(loads.map((load) => [idOf(load), load]));
  const hopAt = new Map(hops.map((hop) => [hop.address, hop]));
  /** @type {Record<string, Map<string, Box>>} */
  const boxes = { initiator: new Map(), hop: new Map(), target: new Map() };
  /** @type {Link[]} */
  const links = [];
  learnParts(loads);

  /** A problem takes the place of its note and its tone. @param {Part} part @param {string} note @param {Partial<Box>} more */
  function add(part, note, more = {}) {
    const [id, load] = [idOf(part), loadOf.get(idOf(part))];
    if (boxes[part.kind].has(id)) return id;
    const box = {
      id,
      title: partName(part),
      note,
      tone: "good",
      detail: part.name,
      href: partHref(part),
      ...more,
    };
    if (load?.kind === "initiator" && stateWords(load) === "affected")
      Object.assign(box, { tone: "neutral", note: `affected · ${note}` });
    const latency = load?.problem?.startsWith("slow") && latencyOf(load);
    const said =
      load && [stateWords(load), latency && `p99 ${duration(latency.p99)}`].filter(Boolean).join(" · ");
    boxes[part.kind].set(
      id,
      load?.problem && box.tone !== "bad" ? { ...box, tone: stateTone(load), note: said ?? note } : box,
    );
    return id;
  }
  const addHop = (/** @type {Hop} */ hop) =>
    add({ kind: "hop", name: hopName(hop) }, hopNote(hop), {
      tone: hopTone(hop),
      detail: hop.error,
      title:
        hop.trunk && hop.address !== `trunk:${hop.trunk}` ? `${hop.trunk} · ${hop.address}` : hop.address,
    });
  const addLocal = () =>
    add({ kind: "hop", name: "Local disks" }, plural(localTargets.length, "target"), {
      href: link("configure/targets"),
    });
  const connect = (/** @type {string} */ from, /** @type {string} */ to, /** @type {string} */ tone) =>
    links.push({ from, to, tone, sessions: 0, rate: 0 });

  for (const session of sessions) {
    const { initiator, alias, from, via, route, target, load, observed } = {
      ...session,
      ...partsOf(session),
    };
    const host = add(
      { kind: "initiator", name: initiator },
      [alias, from.replace(/:\d+$/, "")].filter(Boolean).join(" · "),
    );
    const hop = via ? addHop(hopAt.get(via) ?? { address: via, state: "up" }) : addLocal();
    const last = add(
      { kind: "target", name: target ?? "" },
      observed ? "observed" : via ? `route ${route}` : "local",
    );
    const [tone, rate] = load ? [stateTone(load), moved(load.now)] : ["good", 0];
    for (const [from, to] of [
      [host, "switch"],
      ["switch", hop],
      [hop, last],
    ])
      links.push({ from, to, tone, sessions: 1, rate });
  }
  for (const hop of hops) connect("switch", addHop(hop), hop.state === "down" ? "bad" : "neutral");
  for (const { name, lun } of localTargets) {
    connect("switch", addLocal(), "neutral");
    connect(
      addLocal(),
      add({ kind: "target", name }, `local · ${plural(lun.length, "disk")}`, { tone: "neutral" }),
      "neutral",
    );
  }
  // A host in a loop, or a target that throws its sessions out, may have none at the moment.
  for (const load of loads.filter(
    ({ kind, problem }) => problem && (kind === "initiator" || kind === "target"),
  ))
    add(load, "");
  if (!boxes.initiator.size) {
    boxes.initiator.set("nobody", {
      id: "nobody",
      title: "Nobody yet",
      note: whereToConnect(status),
      tone: "neutral",
    });
    connect("nobody", "switch", "neutral");
  }

  // Ordered by the size of their load and not its exact figure, the boxes keep their places.
  const size = (/** @type {Box} */ { id }) => {
    const load = loadOf.get(id);
    return load ? Math.round(Math.log10(1 + commands(load.recent))) : 0;
  };
  const ordered = (/** @type {string} */ kind) =>
    [...boxes[kind].values()].sort((a, b) => size(b) - size(a) || (a.id < b.id ? -1 : 1));
  const self = {
    id: "switch",
    title: status.name,
    note: status.portals.map(({ listen }) => listen).join(", "),
    tone: "accent",
  };
  return [
    [
      ["Initiators", ordered("initiator")],
      ["Switch", [self]],
      ["Next hops", ordered("hop")],
      ["Targets", ordered("target")],
    ],
    links,
  ];
}
