// One session, live or ended.

import { ApiError, call, currentSite, downloadCapture, poll, records } from "../api.js";
import { el, update } from "../dom.js";
import { bytes, count, duration, sentence, visible, when } from "../format.js";
import { accelerationWords, compressionWords } from "../hops.js";
import { WHOLE_CAPTURE } from "../load/history.js";
import { partHref } from "../load/parts.js";
import { legWords, timeCard } from "../load/shape.js";
import { shortName } from "../names.js";
import { problemCard } from "../problems.js";
import { recordBrowser } from "../records/browser.js";
import { showLadder } from "../records/follow.js";
import { findingList, health, meanLatency, nameOf, partsOf } from "../session-columns.js";
import { capture, link, state, traceTitle } from "../state.js";
import { adminButton, badge, button, card, confirm, empty, facts, small, table, toneOf } from "../widgets.js";

/** @import { Connection, Session, TraceRecord } from "../types.js" */

/** @param {Session} session */
function heading(session) {
  const { id, ended, initiator, target, observed } = { ...session, ...partsOf(session) };
  const named = (
    /** @type {string} */ kind,
    /** @type {string | null} */ name,
    /** @type {string} */ otherwise,
  ) => (name ? el("a", { href: partHref({ kind, name }) }, shortName(name)) : otherwise);
  const end = (/** @type {string} */ how) => () => call(`sessions/${id}/${how}`, { method: "POST" });
  const logOut = () =>
    confirm(
      `Ask session ${id} to log out?`,
      "The initiator finishes its commands and logs out. Most then log in again.",
      "Ask to log out",
      end("logout"),
    );
  const close = () =>
    confirm(
      `Close session ${id}?`,
      "Its connections are cut at once, and commands in flight fail until the initiator logs in again.",
      "Close session",
      end("close"),
    );
  return el(
    "div",
    { class: "row" },
    el(
      "div",
      { class: "grow title" },
      small(`Session ${id}`),
      el(
        "h1",
        {},
        named("initiator", initiator, nameOf(session)),
        " → ",
        named("target", target, "discovery"),
      ),
      el("code", { class: "muted" }, `${nameOf(session)} → ${visible(target ?? "discovery")}`),
    ),
    observed && !capture() && badge("neutral", "observed"),
    ended && !capture()
      ? badge("neutral", "ended")
      : [
          health(session),
          el("a", { href: link("trace", { filter: `session == ${id}` }) }, traceTitle()),
          ...(observed ? [] : [adminButton("Ask to log out", logOut), adminButton("Close", close)]),
        ],
  );
}

/** @param {Session} s */
function summary(s) {
  return card(
    "Summary",
    [],
    s.ended &&
      el(
        "p",
        { class: `padded toned ${toneOf(s.ended.severity)}` },
        el("strong", {}, `Ended at ${when(s.ended.time)}. `),
        sentence(visible(s.ended.reason)),
      ),
    facts([
      ["Alias", s.alias && visible(s.alias)],
      ["From", s.from],
      ["Route", s.route],
      ["Came through", s.path.length ? visible(s.path.join(" → ")) : null],
      [s.observed ? "Target's portal" : "Next hop", s.via ?? (s.tsih ? "this switch" : null)],
      ["ISID", s.isid || null],
      ["TSIH", s.isid || !s.observed ? s.tsih : null],
      ["Started", when(s.started)],
      ["Commands", count(s.commands)],
      ["In flight", s.ended || s.observed ? null : count(s.commands - s.completed)],
      ["Failed", count(s.errors)],
      ["Read", bytes(s.bytes_read)],
      ["Written", bytes(s.bytes_written)],
      ["Mean latency", meanLatency(s)],
      ["Worst latency", s.completed ? duration(s.latency_max) : null],
      ["Acceleration", s.savings?.accelerate ? accelerationWords(s.savings) : null],
      ["Compression", s.savings?.compress ? compressionWords(s.savings) : null],
    ]),
    s.savings?.hindrance && el("p", { class: "padded muted" }, sentence(s.savings.hindrance)),
  );
}

/** @typedef {{peer: string | null, session: Session}} Stage */

/** The session at each switch. @param {Session} session @returns {Promise<Stage[]>} */
async function stagesOf({ initiator, isid, target, tsih, ended }) {
  if (!state.home?.peers.length || !target || !tsih) return [];
  return call("stages", { site: "", query: { initiator, isid, target, tsih, ended: Boolean(ended) } }).catch(
    () => [],
  );
}

/** @param {Stage[]} stages */
function acrossSwitches(stages) {
  const name = (/** @type {Stage} */ { peer, session }) => {
    const text = peer ?? state.home?.name;
    return (peer ?? "") === currentSite()
      ? el("strong", {}, text)
      : el("a", { href: link(`sessions/${session.id}`, { site: peer }) }, text);
  };
  const part =
    (/** @type {"host" | "switch" | "network" | "target"} */ place) =>
    (/** @type {Stage} */ { session: { time } }) =>
      time ? duration(time[place]) : "–";
  return card(
    "Across switches",
    [small("From the initiator to the target; the four parts are of the last minute")],
    table(
      [
        ["Switch", name],
        ["Route", ({ session }) => session.route ?? "local"],
        [
          "Next hop",
          ({ session: { via, time } }) => [via ?? "–", time?.hop_leg && small(legWords(time.hop_leg))],
        ],
        ["Commands", ({ session }) => count(session.commands), "right"],
        ["Mean latency", ({ session }) => meanLatency(session), "right"],
        ["Before it", part("host"), "right"],
        ["Held by it", part("switch"), "right"],
        ["Network", part("network"), "right"],
        ["Behind it", part("target"), "right"],
        ["Health", ({ session }) => (session.ended ? small(visible(session.ended.reason)) : health(session))],
      ],
      stages,
      ({ peer }) => peer ?? "",
      "",
    ),
  );
}

/** @param {Connection} connection */
function negotiation({ cid, from, portal, negotiation: keys = [], ended }) {
  const said = (/** @type {string | undefined} */ value) =>
    value == null ? el("span", { class: "muted" }, "–") : el("code", {}, visible(value));
  return card(
    "Keys offered and agreed",
    [small(`CID ${cid} · ${from} → ${portal}${ended ? " · ended" : ""}`)],
    table(
      [
        ["Key", ({ key }) => visible(key)],
        ["Initiator said", (key) => said(key.initiator)],
        ["Target said", (key) => said(key.target)],
        ["Agreed", (key) => el("strong", {}, said(key.agreed))],
      ],
      keys,
      ({ key }) => key,
      "No keys were seen.",
    ),
  );
}

/** @param {import("../types.js").View} view */
export function showSession({ root, path: [id], signal }) {
  const trace = `sessions/${id}/trace`;
  const across = el("div", { hidden: true });
  const top = el("div", { class: "stack" });
  const middle = el("div", { class: "columns wide-first" });
  const browser = recordBrowser(signal);
  /** @type {TraceRecord[]} */
  let kept = [];
  const load = async () => browser.replace(await records(trace));
  const tools = [
    button("Refresh", load),
    button("Ladder", () => showLadder({ session: id }, kept)),
    button("Download pcapng", () => downloadCapture(trace, {}, `session-${id}`)),
  ];
  browser.element.classList.add("inset");
  browser.element.prepend(el("header", {}, el("h2", {}, "Last PDUs"), tools));
  root.append(top, across, middle);
  /** @type {Session | undefined} */
  let session;

  let shownState = "";
  poll(signal, async () => {
    try {
      const answers = await Promise.all([call(`sessions/${id}`), records(trace), call("findings")]);
      const shown = (session = /** @type {Session} */ (answers[0]));
      kept = answers[1];
      const all = [...answers[2], ...kept.toReversed()].filter(
        (record) => record.kind === "finding" && record.session === shown.id,
      );
      const findings = [...new Map(all.map((finding) => [finding.time + finding.message, finding])).values()];
      const felt = state.health?.problems.filter(
        ({ sessions }) => (!shown.ended || capture()) && sessions.includes(shown.id),
      );
      update(
        top,
        heading(session),
        problemCard(felt ?? []),
        summary(session),
        session.time && timeCard(session.time, capture() ? WHOLE_CAPTURE : "last minute"),
      );
      update(
        middle,
        el("div", { class: "stack" }, session.connections.map(negotiation)),
        card("Findings", [], findingList(findings, 20)),
      );
      // The list holds still while it is read, but shows how the session ended.
      if (shownState !== session.state) {
        root.append(browser.element);
        browser.replace(kept);
      }
      shownState = session.state;
    } catch (error) {
      if (!(error instanceof ApiError && error.status === 404)) throw error;
      update(top, empty(`${sentence(error.message)}.`));
    }
  });
  // By itself, so that a peer that is down holds up nothing else.
  poll(signal, async () => {
    const stages = session ? await stagesOf(session) : [];
    across.hidden = stages.length < 2;
    update(across, acrossSwitches(stages));
  });
}
