// A dense table that sorts, searches and groups, and of which only the rows in sight exist.

import { el, update } from "./dom.js";
import { count } from "./format.js";
import { place, remember } from "./state.js";
import { empty } from "./widgets.js";

/** @import { Child } from "./dom.js" */

/**
 * @template T
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: T) => string} text What it is searched by, and shows unless it has a `cell`.
 * @property {(row: T) => Child | Child[]} [cell]
 * @property {(row: T) => number} [value] What it is sorted by, largest first, if not by its text.
 * @property {number} [width] In pixels. Those without one share the rest.
 * @property {boolean} [isFigure]
 * @property {boolean} [isMinor] It is left out on a narrow screen.
 * @property {(row: T) => string} [group] What rows can be grouped by.
 */

/** As `.data-table` has it. */
const ROW_HEIGHT = 28;
const SPARE_ROWS = 8;
const LEAST_SHARED_WIDTH = 120;
const NARROW = matchMedia("(max-width: 720px)");
const alphabet = new Intl.Collator("en", { numeric: true });

/** Every word must be in some column. One such as `hop=10.0.0.5` must be in the column whose title has `hop`.
 * @template T @param {Column<T>[]} columns @param {string} query @returns {(row: T) => boolean} */
function matcher(columns, query) {
  const tests = query
    .toLowerCase()
    .split(/\s+/)
    .filter(Boolean)
    .map((word) => {
      const [, title, wanted] = /^(\w+)=(.*)$/.exec(word) ?? [];
      const named = columns.filter((column) => title && column.title.toLowerCase().includes(title));
      return named.length ? { where: named, wanted } : { where: columns, wanted: word };
    });
  return (row) =>
    tests.every(({ where, wanted }) => where.some(({ text }) => text(row).toLowerCase().includes(wanted)));
}

/**
 * Its settings are in the URL, under keys that start with `id`.
 * @template T
 * @param {object} parts
 * @param {string} parts.title
 * @param {string} parts.id
 * @param {Column<T>[]} parts.columns
 * @param {(row: T) => string | number} parts.key
 * @param {string} parts.sort The title of the column that it is sorted by at first.
 * @param {string} parts.whenEmpty
 * @param {AbortSignal} parts.signal
 */
export function dataTable({ title, id, columns, key, sort, whenEmpty, signal }) {
  const stored = (/** @type {string} */ name) => place().query.get(id + name) ?? "";
  const titled = (/** @type {string} */ wanted) => columns.find(({ title }) => title === wanted);
  let sorted = titled(stored("sort").replace(/^-/, "")) ?? titled(sort) ?? columns[0];
  let isReversed = stored("sort").startsWith("-");
  /** @type {T[] | null} */
  let rows = null;
  /** @type {({row: T} | {group: string, members: T[]})[]} */
  let lines = [];
  /** Each row's place at the last sorting. @type {Map<string | number, number>} */
  let places = new Map();
  /** @type {Set<string>} */
  const openGroups = new Set();

  const search = el("input", {
    type: "search",
    placeholder: "Search any column",
    title: "Several words narrow it down. COLUMN=TEXT looks in one column.",
    "aria-label": `Search ${title}`,
    value: stored("search"),
  });
  const groupable = columns.filter(({ group }) => group).map(({ title }) => title);
  const grouping = el(
    "select",
    { "aria-label": `Group ${title}`, hidden: !groupable.length },
    ["", ...groupable].map((value) =>
      el(
        "option",
        { value, selected: value === stored("group") },
        value ? `By ${value.toLowerCase()}` : "Not grouped",
      ),
    ),
  );
  const [tally, grid, nothing] = [el("span", { class: "small grow" }), el("table"), el("div")];
  const scroller = el(
    "div",
    { class: "data-table", tabindex: 0, role: "group", "aria-label": `${title}, scrolling` },
    grid,
    nothing,
  );
  const header = el("header", {}, el("h2", {}, title), tally, grouping, search);

  /** While the pointer is on the rows they keep their places, so that a click meets what it was aimed at.
   * @param {boolean} mayMove */
  function arrange(mayMove = true) {
    const { value, text } = sorted;
    const keyed = (rows ?? []).filter(matcher(columns, search.value)).map((row) => ({
      row,
      figure: mayMove ? value?.(row) : -(places.get(key(row)) ?? places.size),
      words: value ? "" : text(row),
    }));
    const sign = isReversed && mayMove ? -1 : 1;
    keyed.sort(
      (a, b) =>
        sign * (a.figure === undefined ? alphabet.compare(a.words, b.words) : (b.figure ?? 0) - a.figure),
    );
    const found = keyed.map(({ row }) => row);
    places = new Map(found.map((row, index) => [key(row), index]));
    const groupOf = titled(grouping.value)?.group;
    const listed = (/** @type {T[]} */ members) => members.map((row) => ({ row }));
    lines = groupOf
      ? [...Map.groupBy(found, groupOf)].flatMap(([group, members]) => [
          { group, members },
          ...listed(openGroups.has(group) ? members : []),
        ])
      : listed(found);
    const all = rows?.length ?? 0;
    update(tally, all > 0 && (found.length < all ? `${count(found.length)} of ${count(all)}` : count(all)));
    update(nothing, rows && !found.length && empty(all ? "None matches." : whenEmpty));
    draw();
  }

  /** @param {Column<T>} column */
  function heading(column) {
    const onclick = () => {
      [isReversed, sorted] = [column === sorted && !isReversed, column];
      remember({ [`${id}sort`]: `${isReversed ? "-" : ""}${column.title}` });
      scroller.scrollTop = 0;
      arrange();
    };
    const order = Boolean(column.value) === isReversed ? "ascending" : "descending";
    return el(
      "th",
      { class: column.isFigure && "right", width: column.width, "aria-sort": column === sorted && order },
      el("button", { type: "button", onclick }, column.title),
    );
  }

  /** @param {string} group @param {T[]} members @param {Column<T>[]} shown */
  function groupCell(group, members, shown) {
    const onclick = () => {
      if (!openGroups.delete(group)) openGroups.add(group);
      arrange(false);
    };
    const button = el(
      "button",
      { type: "button", onclick, "aria-expanded": String(openGroups.has(group)) },
      `${group || "None"} · ${count(members.length)}`,
    );
    // The first member is the worst or the largest, by the column that the table is sorted by.
    const first = sorted.value && (sorted.cell ?? sorted.text)(members[0]);
    return el("td", { class: "group", colspan: shown.length }, button, first);
  }

  function draw() {
    const shown = columns.filter(({ isMinor }) => !isMinor || !NARROW.matches);
    const inSight = Math.ceil(innerHeight / ROW_HEIGHT) + 2 * SPARE_ROWS;
    const first = Math.max(
      0,
      Math.min(Math.floor(scroller.scrollTop / ROW_HEIGHT) - SPARE_ROWS, lines.length - inSight),
    );
    const some = lines.slice(first, first + inSight);
    const spacer = (/** @type {number} */ count) =>
      el(
        "tbody",
        { "aria-hidden": true, hidden: !count },
        el("tr", {}, el("td", { class: "spacer", colspan: shown.length, height: count * ROW_HEIGHT })),
      );
    const cell = (/** @type {T} */ row, /** @type {Column<T>} */ { cell, text, isFigure }) =>
      el("td", { class: isFigure && "right", title: !isFigure && text(row) }, (cell ?? text)(row));
    const line = (/** @type {typeof lines[number]} */ line, /** @type {number} */ index) =>
      el(
        "tr",
        {
          "data-key": "row" in line ? key(line.row) : `group ${line.group}`,
          "aria-rowindex": first + index + 2,
        },
        "row" in line
          ? shown.map((column) => cell(line.row, column))
          : groupCell(line.group, line.members, shown),
      );
    grid.hidden = !lines.length;
    grid.ariaRowCount = String(lines.length + 1);
    grid.style.minWidth = `${shown.reduce((sum, { width }) => sum + (width ?? LEAST_SHARED_WIDTH), 0)}px`;
    const focused = grid.contains(document.activeElement) ? document.activeElement : null;
    const [focusedRow, focusedWords] = [focused?.closest("tr")?.dataset.key, focused?.textContent];
    update(
      grid,
      el("thead", {}, el("tr", { "aria-rowindex": 1 }, shown.map(heading))),
      spacer(first),
      el("tbody", {}, some.map(line)),
      spacer(lines.length - first - some.length),
    );
    // A row that has moved is drawn anew, and keeps the keyboard.
    if (focusedRow && !focused?.isConnected) {
      const row = [...grid.rows].find(({ dataset }) => dataset.key === focusedRow);
      const same = [...(row?.querySelectorAll("a, button") ?? [])].find(
        ({ textContent }) => textContent === focusedWords,
      );
      (same instanceof HTMLElement ? same : scroller).focus({ preventScroll: true });
    }
  }

  search.oninput = grouping.onchange = () => {
    remember({ [`${id}search`]: search.value, [`${id}group`]: grouping.value });
    scroller.scrollTop = 0;
    arrange();
  };
  scroller.onscroll = draw;
  addEventListener("resize", draw, { signal });

  return {
    element: el("section", { class: "card listing", "aria-label": title }, header, scroller),
    /** @param {T[]} all */
    show(all) {
      const isAimedAt =
        Boolean(rows?.length) && matchMedia("(hover: hover)").matches && grid.querySelector("tbody:hover");
      rows = all;
      arrange(!isAimedAt);
    },
  };
}
