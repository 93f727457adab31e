import { call } from "../api.js";
import { el, update } from "../dom.js";
import { ACCOUNTS, edit, LIST, PAIRS } from "../form.js";
import { count } from "../format.js";
import { hopAddress, hopLine, hopName } from "../hops.js";
import { problemOfHop } from "../problems.js";
import { adminButton, badge, button, card, dialog, small, table } from "../widgets.js";
import { add, orderedTools } from "./changes.js";
import { confirmChange, makeChange } from "./preview.js";
import { accountFields } from "./targets.js";

/** @import { Entry, Hop } from "../types.js" */

const MOST_LISTED = 300;
const FEATURES = ["accelerate", "compress"];

/** @type {import("../form.js").Notation} */
const HOPS = {
  lines: true,
  show: (hops) =>
    hops
      .map((/** @type {Entry} */ hop) => [hopName(hop), ...FEATURES.filter((key) => hop[key])].join(" +"))
      .join("\n"),
  read: (text) =>
    text
      .split(/\s*[\n,]\s*/)
      .filter(Boolean)
      .map((line) => {
        const features = FEATURES.filter((key) => line.includes(`+${key}`));
        const plain = features.reduce((text, key) => text.replace(`+${key}`, ""), line).trim();
        const [rest, trunk] = plain.split(/\s+by trunk\s+/);
        const [address, bind] = rest.split(/\s+from\s+/);
        return { address, bind, trunk, ...Object.fromEntries(features.map((key) => [key, true])) };
      }),
};

/** @param {Entry} route @param {string} address @param {boolean} isDrained */
function drainer({ name }, address, isDrained) {
  /** @type {import("./preview.js").Request} */
  const toggle = async () => [
    `hops/${encodeURIComponent(address)}/drain`,
    { method: isDrained ? "DELETE" : "POST", query: { route: name } },
  ];
  const drain = () =>
    confirmChange(
      `Drain ${address}?`,
      `Route ${name} sends no more logins there, and its sessions are asked to log in again.`,
      "Drain",
      toggle,
    );
  return adminButton(isDrained ? "Use again" : "Drain", isDrained ? () => makeChange(toggle) : drain, {
    "aria-label": `${isDrained ? "Use" : "Drain"} ${address}`,
  });
}

/** @type {import("./changes.js").Kind} */
const ROUTE = {
  noun: "route",
  list: (table) => table.route,
  tidy: (route) => ({
    ...route,
    drained: route.drained?.filter((/** @type {string} */ drained) =>
      route.via?.some((/** @type {Hop} */ hop) => hopAddress(hop) === drained),
    ),
  }),
  consequence: "Sessions that no other route admits are ended at once.",
  fields: [
    { key: "name", label: "Name", example: "branch-array", wide: true },
    {
      key: "via",
      label: "Next hops",
      notation: HOPS,
      example: "198.51.100.5:3260",
      wide: true,
      hint: "One a line: the first is the primary, the rest are backups. Add “from ADDRESS” to choose the source address, and “by trunk NAME” for TLS to a switch. “trunk:NAME” is a switch that dials in. A trunk takes “+accelerate” and “+compress” at the end.",
    },
    { key: "initiator", label: "Initiator name", example: "any", hint: "* matches anything" },
    { key: "target", label: "Target name", example: "any" },
    {
      key: "from",
      label: "Initiator addresses",
      notation: LIST,
      example: "any",
      hint: "Such as 192.0.2.0/24, 198.51.100.7",
    },
    { key: "portal", label: "Portals", notation: LIST, example: "any" },
    {
      key: "upstream_target",
      label: "Target name at the next hop",
      example: "the same",
      hint: "For a renamed target: hosts keep the name above.",
      wide: true,
      rare: true,
    },
    { key: "from_trunk", label: "Only over trunks", notation: LIST, example: "any login", rare: true },
    {
      key: "redirects",
      label: "Allowed redirects",
      notation: LIST,
      example: "the next hop's own host",
      rare: true,
    },
    {
      key: "require",
      label: "Require",
      notation: LIST,
      hint: "chap, header-digest, data-digest",
      rare: true,
    },
    { key: "cap", label: "Caps on keys", notation: PAIRS, hint: "Such as MaxBurstLength=65536", rare: true },
    { key: "strict", label: "End a session at a violation", control: "checkbox", rare: true },
    {
      key: "chap",
      label: "CHAP accounts for initiators",
      notation: ACCOUNTS,
      example: "none: CHAP passes through",
      wide: true,
      rare: true,
      hint: "One a line, as USER%SECRET. A user alone keeps its stored secret.",
    },
    ...accountFields("mutual_chap", "Mutual CHAP", true),
    ...accountFields("upstream_chap", "Upstream CHAP", true),
  ],
};

/** @param {Entry} answer */
function explanation({ route, via, skipped, local_target_admits: admits }) {
  const verdict =
    admits !== undefined
      ? [
          badge(admits ? "good" : "bad", admits ? "admitted" : "refused"),
          ` The local target ${admits ? "admits" : "does not admit"} this initiator.`,
        ]
      : route
        ? [badge("good", "admitted"), ` It takes the route ${route} to ${via.map(hopName).join(", then ")}.`]
        : [badge("bad", "refused"), " No route matches."];
  const passed = (/** @type {Entry} */ { route, reasons }) =>
    el("li", {}, el("strong", {}, route), `: ${reasons.join("; ")}`);
  return [
    el("p", {}, verdict),
    skipped.length > 0 &&
      el("ul", { "aria-label": "Routes passed over" }, skipped.slice(0, MOST_LISTED).map(passed)),
  ];
}

function explain() {
  const ask = async (/** @type {Entry} */ query) => {
    dialog({
      title: `A login of ${query.initiator}`,
      content: explanation(await call("explain", { query })),
    });
  };
  return edit({
    title: "Which route would a login take?",
    action: "Explain",
    save: ask,
    fields: [
      { key: "initiator", label: "Initiator name", example: "iqn.1991-05.com.microsoft:host" },
      { key: "target", label: "Target name", example: "none, for discovery" },
      { key: "from", label: "Initiator address", example: "127.0.0.1" },
      { key: "portal", label: "Portal", example: "the first" },
      { key: "trunk", label: "Trunk", example: "none" },
    ],
  });
}

/** @param {Entry} route */
function conditions(route) {
  const keys = ["initiator", "target", "upstream_target", "from", "from_trunk", "portal", "chap", "require"];
  const given = keys.filter((key) => route[key]);
  if (!given.length) return el("span", { class: "muted" }, "every login");
  return given.map((key) =>
    el(
      "div",
      {},
      el("span", { class: "muted" }, `${key} `),
      el(
        "code",
        {},
        [route[key]]
          .flat()
          .map((value) => value.user ?? value)
          .join(", "),
      ),
    ),
  );
}

/** @type {import("../pages/configure.js").Section} */
export const routes = {
  title: "Routes",
  add: () => add(ROUTE),
  async draw(root, stored, isWanted) {
    if (cache.stored !== stored) cache = { stored, routes: await call("routes") };
    const hops = new Map(/** @type {Hop[]} */ (await call("hops")).map((hop) => [hopName(hop), hop]));
    const nextHops = (/** @type {Entry} */ route) =>
      /** @type {Hop[]} */ (route.via).map((next, index) => {
        const drained = Boolean(route.drained?.includes(hopAddress(next)));
        const tool = (drained || route.via.length > 1) && drainer(route, hopAddress(next), drained);
        return hopLine(
          {
            ...(hops.get(hopName(next)) ?? { ...next, state: "unknown" }),
            drained,
            problem: problemOfHop(hopName(next)),
          },
          index > 0 && el("span", { class: "muted" }, "backup"),
          tool,
        );
      });
    const found = cache.routes.filter(isWanted);
    const shown = found.slice(0, MOST_LISTED);
    const isPart = shown.length < cache.routes.length;
    const note = isPart
      ? `${count(shown.length)} of ${count(cache.routes.length)}`
      : "The first that matches wins";
    update(
      root,
      card(
        "Routes",
        [
          small(note),
          button("Explain…", explain),
          adminButton("Add route", routes.add, { class: "primary" }),
        ],
        table(
          [
            ["Name", ({ name }) => el("strong", {}, name)],
            ["Matches", conditions],
            ["Next hops", nextHops],
            ["", (route) => orderedTools(ROUTE, stored.route, cache.routes.indexOf(route)), "right"],
          ],
          shown,
          ({ name }) => name,
          isPart ? "No route has that text." : "No routes: no login at a portal is relayed.",
        ),
      ),
    );
  },
};

/** There can be many thousands, so they are fetched only after a change. @type {{stored: object | null, routes: Entry[]}} */
let cache = { stored: null, routes: [] };
