// A capture's records, a page at a time.

import { downloadCapture, recordsIn, send } from "../api.js";
import { el, update } from "../dom.js";
import { filterInput } from "../filter-input.js";
import { count, plural, sentence } from "../format.js";
import { recordBrowser } from "../records/browser.js";
import { showLadder } from "../records/follow.js";
import { shortcuts } from "../records/shortcuts.js";
import { capture, remember } from "../state.js";
import { badge, button, small } from "../widgets.js";

/** @typedef {{start?: number, end?: number, around?: string}} Place As `recent` takes it. */

const PAGE = 2000;

/** @param {import("../types.js").View} view */
export function showCaptureTrace({ root, query, signal }) {
  const browser = recordBrowser(signal);
  const bar = filterInput("filter", query.get("filter") ?? "", apply);
  const [tools, footer] = [el("div", { class: "row" }), el("div", { class: "row" })];
  const total = capture()?.records ?? 0;
  let search = new AbortController();
  let [filter, first, last, hasEarlier, hasLater] = [bar.input.value, 0, 0, false, false];

  /** @param {import("../dom.js").Child} [note] */
  function draw(note) {
    const go = (/** @type {string} */ label, /** @type {boolean} */ isOpen, /** @type {Place} */ place) =>
      button(label, () => load(place), { disabled: !isOpen });
    update(
      tools,
      shortcuts(bar.input, filter, apply),
      el("span", { class: "grow" }),
      go("First", hasEarlier, { start: 0 }),
      go("Earlier", hasEarlier, { end: first }),
      go("Later", hasLater, { start: last }),
      go("Last", hasLater, { end: total }),
      button("Download page", () =>
        downloadCapture("recent", { filter, start: first, count: browser.size() }, "trace"),
      ),
    );
    update(
      footer,
      note,
      small(plural(browser.size(), "record")),
      browser.size() > 0 && small(`from number ${count(first + 1)} to ${count(last)} of ${count(total)}`),
      el("span", { class: "grow" }),
      el(
        "span",
        { class: "small keys" },
        "/ filter · ↑ ↓ select · T follow task · S follow session · Esc close",
      ),
    );
  }

  /** @param {Place} place */
  async function load(place) {
    search.abort();
    search = new AbortController();
    const alive = AbortSignal.any([signal, search.signal]);
    draw(badge("accent", "Searching"));
    try {
      const query = { format: "detailed", filter, count: PAGE, ...place };
      const response = await send("recent", { query, signal: alive });
      const found = await recordsIn(response);
      const [isFull, isFromAnEnd] = [found.length === PAGE, place.start === 0 || place.end === total];
      hasEarlier = place.end === undefined ? place.start !== 0 : isFull;
      hasLater = place.start === undefined ? place.end !== total : isFull;
      // A step past the last match leaves the page as it is.
      if (found.length || isFromAnEnd || place.around) {
        [first, last] = (response.headers.get("iscsi-switch-place") || "0 0").split(" ").map(Number);
        browser.replace(found);
        const around = place.around;
        if (around) browser.select(found.findIndex(({ time }) => time >= around));
        else if (place.end === undefined) browser.scrollTo(0);
      }
      [hasEarlier, hasLater] = [hasEarlier && first > 0, hasLater && last < total];
      remember({ filter, around: place.around });
      draw();
    } catch (error) {
      if (!alive.aborted) draw(badge("bad", sentence(/** @type {Error} */ (error).message)));
    }
  }

  /** @param {string} text */
  function apply(text) {
    filter = text;
    load({ start: 0 });
  }

  const onKey = (/** @type {KeyboardEvent} */ event) => {
    if (event.key !== "/" || /** @type {Element} */ (event.target).closest("input, dialog")) return;
    event.preventDefault();
    bar.input.select();
  };
  addEventListener("keydown", onKey, { signal });
  bar.input.addEventListener("leave", () => browser.focus());
  bar.input.ariaLabel = "Filter";
  bar.input.placeholder = `Filter, such as ${bar.input.placeholder}, then Enter`;
  root.classList.add("fills");
  root.append(el("h1", { class: "unseen" }, "Trace"), bar.element, tools, browser.element, footer);
  browser.focus();
  const [session, task, at, around = at] = ["session", "task", "at", "around"].map(
    (name) => query.get(name) ?? undefined,
  );
  load(around ? { around } : { start: 0 });
  if (session) showLadder({ session, task, at }, []);
}
