import { poll } from "../api.js";
import { readTable } from "../configure/changes.js";
import { history } from "../configure/history.js";
import { onTableChange } from "../configure/preview.js";
import { routes } from "../configure/routes.js";
import { rules } from "../configure/rules.js";
import { sinks } from "../configure/sinks.js";
import { sites } from "../configure/sites.js";
import { targets } from "../configure/targets.js";
import { el } from "../dom.js";
import { isAdmin, remember, state } from "../state.js";
import { tabs } from "../widgets.js";

/** @typedef {{title: string, add: () => unknown, draw: (root: Element, stored: import("../types.js").Table, isWanted: (entry: object) => boolean) => Promise<void>}} Section */

/** @type {Record<string, Omit<Section, "add"> & Partial<Section>>} */
const SECTIONS = { routes, targets, rules, sinks, sites, history };

/** Those that grow with the estate. They keep the table's order, which decides what matches first. */
const SEARCHED = ["routes", "targets"];

/** @param {import("../types.js").View} view */
export function showConfigure({ root, path, query, signal }) {
  const name = Object.hasOwn(SECTIONS, path[0]) ? path[0] : "routes";
  const content = el("div", { class: "stack" });
  const search = el("input", {
    type: "search",
    placeholder: "Search any column",
    "aria-label": "Search this section",
    hidden: !SEARCHED.includes(name),
    value: query.get("search"),
  });
  root.append(
    el("h1", { class: "unseen" }, "Configure"),
    el(
      "div",
      { class: "row with-search" },
      tabs(
        Object.entries(SECTIONS).map(([name, { title }]) => [`configure/${name}`, title]),
        `configure/${name}`,
        "Sections",
      ),
      search,
    ),
    content,
  );
  /** @type {Awaited<ReturnType<typeof readTable>> | null} */
  let stored = null;

  /** @param {boolean} hasChanged */
  async function draw(hasChanged) {
    if (hasChanged || stored?.revision !== `"${state.status?.revision}"`) stored = await readTable();
    // A moved entry is drawn anew, and its button keeps the keyboard.
    const focused = content.contains(document.activeElement) && document.activeElement?.ariaLabel;
    const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const isWanted = (/** @type {object} */ entry) =>
      words.every((word) => JSON.stringify(entry).toLowerCase().includes(word));
    await SECTIONS[name].draw(content, stored.table, isWanted);
    if (focused && document.activeElement === document.body)
      [...content.querySelectorAll("button")].find(({ ariaLabel }) => ariaLabel === focused)?.focus();
  }

  // One at a time, or a slow answer would put an older table over a newer one.
  let latest = Promise.resolve();
  const drawInTurn = (hasChanged = false) => (latest = latest.catch(() => {}).then(() => draw(hasChanged)));
  const redraw = () => drawInTurn(true);
  search.oninput = () => {
    remember({ search: search.value });
    drawInTurn().catch(() => {});
  };
  onTableChange.add(redraw);
  signal.addEventListener("abort", () => onTableChange.delete(redraw));
  poll(signal, drawInTurn);
  if (query.has("add") && isAdmin()) SECTIONS[name].add?.();
  remember({ add: null });
}
