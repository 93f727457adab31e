// Who reaches what through this switch.

import { plural } from "../format.js";
import { hopName, hopNote, hopTone } from "../hops.js";
import { problemOfHop, problemOfSession } from "../problems.js";
import { link } from "../state.js";
import { graph } from "./graph.js";

/** @import { Box, Link } from "./graph.js" */
/** @import { Entry, Hop, Status } from "../types.js" */

/** @param {Status} status @param {import("../rates.js").BusySession[]} sessions @param {Hop[]} hops @param {Entry[]} localTargets */
export function map(status, sessions, hops, localTargets) {
  /** @type {Map<string, Box>[]} */
  const [initiators, nextHops, targets] = [new Map(), new Map(), new Map()];
  /** @type {Link[]} */
  const links = [];
  const add = (/** @type {Map<string, Box>} */ boxes, /** @type {Box} */ box) => {
    if (!boxes.has(box.id) || box.tone === "warning") boxes.set(box.id, box);
    return box.id;
  };
  const traced = (/** @type {string} */ field, /** @type {string} */ name) =>
    link("trace", { filter: `${field} == ${JSON.stringify(name)}` });
  const addTarget = (/** @type {string} */ name, /** @type {string} */ note, tone = "good") =>
    add(targets, {
      id: `target ${name.toLowerCase()}`,
      title: name,
      note,
      tone,
      href: traced("target", name),
    });
  const addHop = (/** @type {Hop} */ hop) =>
    add(nextHops, {
      id: `hop ${hop.address}`,
      title: hop.trunk ? `${hop.trunk} · ${hop.address}` : hop.address,
      note: hopNote(hop),
      detail: hop.error,
      tone: hop.state === "up" && problemOfHop(hopName(hop)) ? "warning" : hopTone(hop),
      href: link("configure/routes"),
    });
  const addLocal = () =>
    add(nextHops, {
      id: "local",
      title: "Local disks",
      note: plural(localTargets.length, "target"),
      tone: "good",
      href: link("configure/targets"),
    });
  const connect = (/** @type {string} */ from, /** @type {string} */ to, /** @type {string} */ tone) =>
    links.push({ from, to, tone, sessions: 0, iops: 0, rate: 0 });

  // Ordered by work done so far, the boxes keep their places from second to second.
  for (const session of sessions.toSorted(
    (a, b) => Math.floor(Math.log10(1 + b.commands)) - Math.floor(Math.log10(1 + a.commands)),
  )) {
    const { initiator, alias, from, via, iops, rate } = session;
    const tone = session.violations || problemOfSession(session.id) ? "warning" : "good";
    const host = from.replace(/:\d+$/, "");
    const first = add(initiators, {
      id: `initiator ${initiator}`,
      title: initiator,
      note: alias ? `${alias} · ${host}` : host,
      tone,
      href: traced("initiator", initiator),
    });
    const hop = via
      ? addHop(hops.find(({ address }) => address === via) ?? { address: via, state: "up", error: null })
      : addLocal();
    const last = addTarget(
      session.target ?? "",
      via ? `route ${session.route}` : "local",
      problemOfSession(session.id)?.side === "host" ? "good" : tone,
    );
    for (const [from, to] of [
      [first, "switch"],
      ["switch", hop],
      [hop, last],
    ])
      links.push({ from, to, tone, sessions: 1, iops, rate });
  }
  for (const hop of hops) connect("switch", addHop(hop), hop.state === "down" ? "bad" : "neutral");
  for (const { name, lun } of localTargets) {
    const isOffline = lun.some((/** @type {Entry} */ disk) => disk.offline);
    connect("switch", addLocal(), "neutral");
    connect(
      "local",
      addTarget(
        name,
        isOffline ? "a disk is offline" : `local · ${plural(lun.length, "disk")}`,
        isOffline ? "warning" : "neutral",
      ),
      "neutral",
    );
  }
  if (!initiators.size)
    connect(
      add(initiators, {
        id: "nobody",
        title: "Nobody yet",
        note: `point an initiator at ${status.portals[0].advertise}`,
        tone: "neutral",
      }),
      "switch",
      "neutral",
    );
  const self = {
    id: "switch",
    title: status.name,
    note: status.portals.map(({ listen }) => listen).join(", "),
    tone: "accent",
  };
  return graph(
    [
      ["Initiators", [...initiators.values()]],
      ["Switch", [self]],
      ["Next hops", [...nextHops.values()]],
      ["Targets", [...targets.values()]],
    ],
    links,
    "Map of initiators, next hops and targets",
  );
}
