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

/** @typedef {{title: string, add: () => unknown, draw: (root: Element, stored: import("../types.js").Table) => Promise<void>}} Section */

/** @type {Record<string, Omit<Section, "add"> & Partial<Section>>} */
const SECTIONS = { routes, targets, rules, sinks, sites, history };

/** @param {import("../types.js").View} view */
export function showConfigure({ root, path, query, signal }) {
  const name = Object.hasOwn(SECTIONS, path[0]) ? path[0] : "routes";
  const content = el("div", { class: "stack" });
  root.append(
    tabs(
      Object.entries(SECTIONS).map(([name, { title }]) => [`configure/${name}`, title]),
      `configure/${name}`,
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
    await SECTIONS[name].draw(content, stored.table);
    if (focused && document.activeElement === document.body)
      [...content.querySelectorAll("button")].find(({ ariaLabel }) => ariaLabel === focused)?.focus();
  }

  // One at a time, or a slow answer would put an older table over a newer one.
  let latest = Promise.resolve();
  const drawInTurn = (hasChanged = false) => (latest = latest.catch(() => {}).then(() => draw(hasChanged)));
  const redraw = () => drawInTurn(true);
  onTableChange.add(redraw);
  signal.addEventListener("abort", () => onTableChange.delete(redraw));
  poll(signal, drawInTurn);
  if (query.has("add") && isAdmin()) SECTIONS[name].add?.();
  remember({ add: null });
}
