import { call, poll } from "../api.js";
import { el, update } from "../dom.js";
import { plural } from "../format.js";
import { historyCharts } from "../load/history.js";
import { callLoad } from "../load/parts.js";
import { graph } from "../overview/graph.js";
import { columnsAndLinks } from "../overview/map.js";
import { problemCard } from "../problems.js";
import { findingList, liveSessions, liveTable } from "../session-columns.js";
import { link, state } from "../state.js";
import { card, dot, small } from "../widgets.js";

const MOST_FINDINGS = 6;
/** The switch keeps 100 pieces of advice, which may all be newer than any other finding. */
const ASKED_FINDINGS = 100 + MOST_FINDINGS;

/** @param {string} portal */
function firstSteps(portal) {
  const step = (
    /** @type {string} */ title,
    /** @type {string} */ text,
    /** @type {string} */ command,
    /** @type {Node | null} */ action,
  ) => el("div", {}, el("h2", {}, title), el("p", { class: "muted" }, text), el("code", {}, command), action);
  const go = (/** @type {string} */ path, /** @type {string} */ text) =>
    el("a", { href: link(path, { add: true }) }, text);
  return card(
    "The table is empty, so every login is refused",
    [],
    el(
      "div",
      { class: "columns padded steps" },
      step(
        "Relay to a target",
        "A route sends initiators on to an array or another switch.",
        "iscsi-switch route add array --via HOST",
        go("configure/routes", "Add a route →"),
      ),
      step(
        "Or serve a disk",
        "A local target serves a file, a device or memory.",
        "iscsi-switch target add NAME --size 10GiB",
        go("configure/targets", "Add a disk →"),
      ),
      step(
        "Then connect",
        "Point an initiator here, and its PDUs appear in the live trace.",
        `iscsiadm -m discovery -t st -p ${portal}`,
        null,
      ),
    ),
  );
}

/** @param {import("../types.js").Health} health */
function verdict({ problems, unlisted }) {
  return (
    problemCard(problems, unlisted) ??
    el("p", { class: "card all-well" }, dot("good"), "Nothing is wrong now.")
  );
}

/** @param {import("../types.js").View} view */
export function showOverview({ root, signal }) {
  const [top, tally, findings] = [el("div", { class: "stack" }), small(""), el("div")];
  const [map, list] = [
    graph("Map of initiators, next hops and targets", signal),
    liveTable("Sessions", signal),
  ];
  const mapCard = card("Live map", [tally], map.element);
  list.element.classList.add("short");
  root.append(
    el("h1", { class: "unseen" }, "Overview"),
    top,
    mapCard,
    historyCharts({ kind: "switch", name: "" }, signal),
    list.element,
    findings,
  );
  poll(signal, async () => {
    const [sessions, loads, hops, targets, found] = await Promise.all([
      liveSessions(false),
      callLoad("load"),
      ...["hops", "targets", `findings?count=${ASKED_FINDINGS}`].map((path) => call(path)),
    ]);
    const { status, health } = state;
    if (!status) return;
    const needsTable = !status.intercepts?.length && !status.taps?.length;
    mapCard.hidden = needsTable && !hops.length && !targets.length;
    update(
      top,
      health && (!mapCard.hidden || health.problems.length > 0) && verdict(health),
      mapCard.hidden && firstSteps(status.portals[0].advertise),
    );
    update(tally, plural(sessions.length, "session"));
    map.show(...columnsAndLinks(status, sessions, loads ?? [], hops, targets));
    list.show(sessions);
    update(findings, card("Recent findings", [], findingList(found, MOST_FINDINGS)));
  });
}
