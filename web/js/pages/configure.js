import { poll } from "../api.js";
import { readTable } from "../configure/changes.js";
import { routes } from "../configure/routes.js";
import { rules } from "../configure/rules.js";
import { sinks } from "../configure/sinks.js";
import { sites } from "../configure/sites.js";
import { targets } from "../configure/targets.js";
import { el } from "../dom.js";
import { isAdmin, remember, state } from "../state.js";
import { tabs } from "../widgets.js";

/** @typedef {{title: string, add: () => unknown, draw: (root: Element, stored: import("../types.js").Table) => Promise<void>}} Section */

/** @type {Record<string, Section>} */
const SECTIONS = { routes, targets, rules, sinks, sites };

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

  async function draw() {
    if (stored?.revision !== `"${state.status?.revision}"`) stored = await readTable();
    // A moved entry is drawn anew, and its button keeps the keyboard.
    const focused = content.contains(document.activeElement) && document.activeElement?.ariaLabel;
    await SECTIONS[name].draw(content, stored.table);
    if (focused && document.activeElement === document.body)
      [...content.querySelectorAll("button")].find(({ ariaLabel }) => ariaLabel === focused)?.focus();
  }

  const redraw = () => {
    stored = null;
    draw();
  };
  addEventListener("table-changed", redraw, { signal });
  poll(signal, draw);
  if (query.has("add") && isAdmin()) SECTIONS[name].add();
  remember({ add: null });
}
