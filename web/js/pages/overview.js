import { call, poll } from "../api.js";
import { el, update } from "../dom.js";
import { plural } from "../format.js";
import { charts } from "../overview/charts.js";
import { map } from "../overview/map.js";
import { problemCard } from "../problems.js";
import { rateMeter } from "../rates.js";
import { findingList, LOAD, WHO } from "../session-columns.js";
import { link, state } from "../state.js";
import { card, small, table } from "../widgets.js";

const MOST_LISTED = 8;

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

/** @param {import("../types.js").View} view */
export function showOverview({ root, signal }) {
  const measure = rateMeter();
  poll(signal, async () => {
    const [live, hops, targets, samples, findings] = await Promise.all(
      ["sessions", "hops", "targets", "traffic", "findings?count=6"].map((path) => call(path)),
    );
    const [sessions, { status }] = [measure(live), state];
    if (!status) return;
    const all = el(
      "a",
      { href: link("sessions") },
      sessions.length > MOST_LISTED ? `All ${sessions.length}` : "Details",
    );
    update(
      root,
      problemCard(),
      hops.length || targets.length
        ? card("Live map", [small(plural(sessions.length, "session"))], map(status, sessions, hops, targets))
        : firstSteps(status.portals[0].advertise),
      charts(samples),
      el(
        "div",
        { class: "columns wide-first" },
        card(
          "Sessions",
          [all],
          table(
            [...WHO, ...LOAD],
            sessions.slice(0, MOST_LISTED),
            ({ id }) => id,
            "No initiator is logged in.",
          ),
        ),
        card("Recent findings", [], findingList(findings)),
      ),
    );
  });
}
