// Boxes in columns, and the links between them. The browser lays the boxes out and wraps their words,
// so none can overlap or be cut. The links are drawn afterwards, behind them.

import { el, svg, update } from "../dom.js";
import { count, plural, throughput, visible } from "../format.js";
import { dot, small } from "../widgets.js";

/** @typedef {{id: string, title: string, note: string, tone: string, href?: string, detail?: string | null}} Box */
/** @typedef {{from: string, to: string, tone: string, sessions: number, rate: number}} Link */
/** A box that may stand for several. @typedef {Box & {members?: Box[]}} Shown */

const MOST_ROWS = 6;
const WORST_LAST = ["neutral", "good", "accent", "warning", "bad"];
const alphabet = new Intl.Collator("en", { numeric: true });

/** @param {{tone: string}} thing */
function trouble({ tone }) {
  return ["warning", "bad"].indexOf(tone) + 1;
}

/** Those in trouble come first. What does not fit is grouped, but never trouble with the rest. @param {Box[]} boxes @param {number} column @returns {Shown[]} */
function fitted(boxes, column) {
  const troubled = boxes.filter(trouble).sort((a, b) => trouble(b) - trouble(a));
  /** @param {Box[]} some @param {number} rows @param {string} note @returns {Shown[]} */
  const within = (some, rows, note) => {
    if (some.length <= rows) return some;
    const members = some.slice(rows - 1);
    const [title, tone] = [`${count(members.length)} more`, trouble(members[0]) ? members[0].tone : "good"];
    return [...some.slice(0, rows - 1), { id: `group ${column} ${note}`, title, note, tone, members }];
  };
  const first = within(troubled, MOST_ROWS, "in trouble");
  return [
    ...first,
    ...within(
      boxes.filter((box) => !trouble(box)),
      Math.max(1, MOST_ROWS - first.length),
      "not at fault",
    ),
  ];
}

/** One link between two boxes that are shown. @param {Link[]} links @param {Map<string, string>} shownAs */
function merged(links, shownAs) {
  /** @type {Map<string, Link>} */
  const sums = new Map();
  for (const link of links) {
    const [from, to] = [link.from, link.to].map((id) => shownAs.get(id));
    if (!from || !to) continue;
    const { sessions, rate, tone } = sums.get(`${from}\n${to}`) ?? { sessions: 0, rate: 0, tone: link.tone };
    const worst = WORST_LAST.findLast((one) => one === tone || one === link.tone) ?? tone;
    sums.set(`${from}\n${to}`, {
      from,
      to,
      tone: worst,
      sessions: sessions + link.sessions,
      rate: rate + link.rate,
    });
  }
  return [...sums.values()].sort((a, b) => trouble(a) - trouble(b));
}

/** @param {string} label @param {AbortSignal} signal */
export function graph(label, signal) {
  const [lines, grid, opened] = [
    svg("svg", { "aria-hidden": true }),
    el("div", { class: "map-columns" }),
    el("div"),
  ];
  const element = el("div", { class: "map", role: "group", "aria-label": label }, lines, grid, opened);
  /** @type {[title: string, boxes: Shown[]][]} */
  let columns = [];
  /** @type {Link[]} */
  let links = [];
  let openGroup = "";

  /** @param {Shown} box */
  function drawBox({ id, title, note, tone, href, detail, members }) {
    const through = (/** @type {"from" | "to"} */ end) =>
      links.filter((link) => link[end] === id).reduce((sum, { rate }) => sum + rate, 0);
    const rate = Math.max(through("from"), through("to"));
    const onclick = () => {
      openGroup = openGroup === id ? "" : id;
      draw();
      opened.scrollIntoView({ block: "nearest" });
    };
    return el(
      members ? "button" : href ? "a" : "div",
      {
        class: `box ${tone}`,
        "data-key": id,
        href,
        title: detail && visible(detail),
        ...(members && { type: "button", onclick, "aria-expanded": String(id === openGroup) }),
      },
      dot(tone),
      el(
        "span",
        { class: "grow" },
        el("strong", {}, visible(title)),
        small(
          [visible(note), rate > 0 && throughput(rate).replace(" ", "\u00a0")].filter(Boolean).join(" · "),
        ),
      ),
    );
  }

  /** @param {Box} box */
  function drawMember({ id, title, note, tone, href, detail }) {
    return el(
      href ? "a" : "span",
      { class: "member", "data-key": id, href, title: visible(detail ?? note) },
      dot(tone),
      visible(title),
    );
  }

  function drawLinks() {
    const origin = element.getBoundingClientRect();
    const places = new Map(
      [...grid.querySelectorAll(".box")].map((box) => [
        box.getAttribute("data-key"),
        box.getBoundingClientRect(),
      ]),
    );
    const gap =
      grid.children.length > 1
        ? grid.children[1].getBoundingClientRect().left - grid.children[0].getBoundingClientRect().right
        : 0;
    const path = (/** @type {Link} */ { from, to, tone, sessions, rate }) => {
      const [left, right] = [places.get(from), places.get(to)]
        .filter((end) => end !== undefined)
        .sort((a, b) => a.x - b.x);
      if (!right) return null;
      const [start, y1, y2] = [
        left.right - origin.x,
        left.y + left.height / 2 - origin.y,
        right.y + right.height / 2 - origin.y,
      ];
      // A link that skips a column bends in the first gap, and one within a column bends back.
      const [bend, end] = [start + gap / 2, left.x === right.x ? start : start + gap];
      const d = `M${start} ${y1} C${bend} ${y1} ${bend} ${y2} ${end} ${y2} H${Math.max(end, right.x - origin.x)}`;
      const attributes = {
        d,
        class: `${tone}${sessions ? "" : " idle"}`,
        "stroke-width": 1.5 + Math.log10(1 + rate / 1e5),
      };
      return svg("path", attributes, svg("title", {}, plural(sessions, "session")));
    };
    update(lines, links.map(path));
  }

  function draw() {
    update(
      grid,
      columns.map(([title, boxes]) =>
        el("div", { class: "map-column" }, small(title), el("div", {}, boxes.map(drawBox))),
      ),
    );
    const members = columns.flatMap(([, boxes]) => boxes).find(({ id }) => id === openGroup)?.members;
    const inOrder = members?.toSorted(
      (a, b) => trouble(b) - trouble(a) || alphabet.compare(a.title, b.title),
    );
    update(opened, inOrder && el("div", { class: "members" }, inOrder.map(drawMember)));
    drawLinks();
  }

  const resizing = new ResizeObserver(drawLinks);
  resizing.observe(grid);
  signal.addEventListener("abort", () => resizing.disconnect());
  return {
    element,
    /** @param {[title: string, boxes: Box[]][]} allColumns @param {Link[]} allLinks */
    show(allColumns, allLinks) {
      columns = allColumns.map(([title, boxes], index) => [
        boxes.length > MOST_ROWS ? `${title} · ${count(boxes.length)}` : title,
        fitted(boxes, index),
      ]);
      const shown = columns.flatMap(([, boxes]) => boxes);
      links = merged(
        allLinks,
        new Map(shown.flatMap(({ id, members }) => (members ?? [{ id }]).map((member) => [member.id, id]))),
      );
      draw();
    },
  };
}
