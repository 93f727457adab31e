// Every switch that this console reaches, and the links between them.

import { call, currentSite, poll } from "../api.js";
import { el, update } from "../dom.js";
import { count, plural, sentence } from "../format.js";
import { hopLine, hopName, hopNote, hopTone } from "../hops.js";
import { stateTone } from "../load/parts.js";
import { graph } from "../overview/graph.js";
import { problemOfHop } from "../problems.js";
import { link } from "../state.js";
import { badge, card, small, table } from "../widgets.js";

/** @import { Site, SiteLink } from "../types.js" */
/** @import { Box, Link } from "../overview/graph.js" */

const MOST_COLUMNS = 6;
const MOST_LINKS = 20;

/** How many hops each site is from one that nothing leads to, or else from this one. @param {Site[]} sites */
function depths(sites) {
  const isEntry = (/** @type {number} */ index) =>
    sites.every(({ links }) => links.every(({ site }) => site !== index));
  /** @type {Map<number, number>} */
  const found = new Map();
  for (const start of [...sites.keys()].sort((a, b) => Number(isEntry(b)) - Number(isEntry(a)))) {
    if (!found.has(start)) found.set(start, 0);
    // A Map's iteration takes in what is added meanwhile.
    for (const [index, depth] of found) {
      for (const { site } of sites[index].links)
        if (site !== null && !found.has(site)) found.set(site, depth + 1);
    }
  }
  return found;
}

/** @param {Site[]} sites @param {(site: Site, link: SiteLink) => number} rate @returns {[[string, Box[]][], Link[]]} */
function topology(sites, rate) {
  /** @type {Box[][]} */
  const columns = [];
  /** @type {Link[]} */
  const links = [];
  const put = (/** @type {number} */ depth, /** @type {Box} */ box) => {
    if (!columns.flat().some(({ id }) => id === box.id))
      (columns[Math.min(depth, MOST_COLUMNS - 1)] ??= []).push(box);
  };
  for (const [index, depth] of depths(sites)) {
    const { name, peer, error, health, sessions } = sites[index];
    const trouble = health !== "ok" && health;
    const tone = error ? "bad" : trouble ? stateTone({ state: trouble }) : peer ? "good" : "accent";
    put(depth, {
      id: String(index),
      title: peer ?? name,
      note: error ? "down" : [trouble, plural(sessions, "session")].filter(Boolean).join(" · "),
      detail: error,
      tone,
      href: link("", { site: peer }),
    });
    for (const hop of sites[index].links) {
      const to = String(hop.site ?? `${hop.address} behind ${index}`);
      if (hop.site === null)
        put(depth + 1, {
          id: to,
          title: hop.address,
          note: hopNote(hop),
          detail: hop.error,
          tone: hopTone(hop),
        });
      links.push({
        from: String(index),
        to,
        tone: hopTone(hop),
        sessions: hop.sessions,
        rate: rate(sites[index], hop),
      });
    }
  }
  return [columns.map((boxes) => ["", boxes]), links];
}

/** Trouble first. The problems behind a hop are known only for the switch that is chosen. @param {Site} site */
function nextHops({ peer, links }) {
  const isChosen = (peer ?? "") === currentSite();
  const hops = links.map((hop) => ({ ...hop, problem: isChosen ? problemOfHop(hopName(hop)) : undefined }));
  const rank = (/** @type {typeof hops[number]} */ { state, problem }) =>
    state === "down" ? 2 : problem ? 1 : 0;
  return hops
    .sort((a, b) => rank(b) - rank(a))
    .slice(0, MOST_LINKS)
    .map((hop) => hopLine(hop));
}

/** @param {import("../types.js").View} view */
export function showSites({ root, signal }) {
  let [before, then] = [/** @type {Site[]} */ ([]), 0];
  const [map, list] = [graph("Map of switches", signal), el("div")];
  root.append(el("h1", { class: "unseen" }, "Sites"), card("Topology", [], map.element), list);
  poll(signal, async () => {
    /** @type {Site[]} */
    const sites = await call("topology", { site: "" });
    const seconds = (performance.now() - then) / 1000;
    const rate = (/** @type {Site} */ site, /** @type {SiteLink} */ now) => {
      const old =
        before.find(({ peer }) => peer === site.peer)?.links.find((hop) => hopName(hop) === hopName(now)) ??
        now;
      return Math.max(0, now.bytes - old.bytes) / seconds;
    };
    const pages = (/** @type {Site} */ { peer }) =>
      [
        ["trace", "Trace"],
        ["sessions", "Sessions"],
        ["configure", "Configure"],
      ].map(([path, title]) => el("a", { href: link(path, { site: peer }) }, title));
    map.show(...topology(sites, rate));
    update(
      list,
      card(
        "Switches",
        [],
        table(
          [
            ["Name", ({ name, peer }) => el("strong", {}, peer ?? `${name} (here)`)],
            [
              "State",
              ({ error, health }) =>
                error
                  ? [badge("bad", "down"), small(sentence(error))]
                  : badge(stateTone({ state: health ?? "ok" }), health ?? "up"),
            ],
            ["Next hops", nextHops],
            ["Sessions", ({ error, sessions }) => (error ? "–" : count(sessions))],
            ["", (site) => !site.error && el("div", { class: "row" }, pages(site))],
          ],
          sites,
          ({ peer }) => peer ?? "",
          "",
        ),
      ),
    );
    [before, then] = [sites, performance.now()];
  });
}
