import { ApiError, downloadCapture, listen, sleep } from "../api.js";
import { el, update } from "../dom.js";
import { filterInput } from "../filter-input.js";
import { count, plural, sentence } from "../format.js";
import { recordBrowser } from "../records/browser.js";
import { showLadder } from "../records/follow.js";
import { shortcuts } from "../records/shortcuts.js";
import { attention, takeTurn } from "../stream-limit.js";
import { remember } from "../state.js";
import { badge, button, small } from "../widgets.js";

/** @import { TraceRecord } from "../types.js" */

const RETRY_MS = 1000;
const MOST_WAITING = 10_000;

/** @param {import("../types.js").View} view */
export function showTrace({ root, query, signal }) {
  const browser = recordBrowser(signal, () => drawTools());
  const bar = filterInput("filter", query.get("filter") ?? "", start);
  const [tools, footer] = [el("div", { class: "row" }), el("div", { class: "row" })];
  let stream = new AbortController();
  let [filter, isPaused, dropped, trouble] = ["", false, 0, ""];
  /** What arrived during a pause. @type {TraceRecord[]} */
  let waiting = [];
  let [newest, unseen] = ["", 0];

  function togglePause() {
    if (browser.isHeld()) browser.release();
    else isPaused = !isPaused;
    if (!browser.isHeld() && !isPaused) show([]);
    drawTools();
  }

  /** A list that is being read holds still. @param {TraceRecord[]} batch */
  function show(batch) {
    waiting.push(...batch);
    if (isPaused || browser.isHeld()) {
      unseen += waiting.splice(0, Math.max(0, waiting.length - MOST_WAITING)).length;
      return;
    }
    if (unseen)
      waiting.unshift({
        time: waiting[0].time,
        kind: "event",
        event: "gap",
        severity: "warning",
        summary: `${count(unseen)} records passed during the pause`,
      });
    browser.add(waiting);
    [dropped, waiting, unseen] = [dropped + unseen, [], 0];
  }

  function drawTools() {
    const isStill = isPaused || browser.isHeld();
    update(
      tools,
      shortcuts(bar.input, filter, start),
      el("span", { class: "grow" }),
      button(isStill ? "Resume" : "Pause", togglePause, { class: isStill && "primary" }),
      button("Clear", () => browser.replace([])),
      button("Download pcapng", () => downloadCapture("recent", { filter }, "trace")),
    );
    update(
      footer,
      trouble
        ? badge("bad", sentence(trouble))
        : isStill
          ? badge("accent", `Paused · ${count(waiting.length + unseen)} new`)
          : badge("good", "Live"),
      small(plural(browser.size(), "record")),
      dropped > 0 && badge("warning", `${count(dropped)} dropped`),
      el("span", { class: "grow" }),
      el(
        "span",
        { class: "small keys" },
        "/ filter · ↑ ↓ select · Space pause · T follow task · S follow session · Esc close",
      ),
    );
  }

  /** @param {string} text */
  async function start(text) {
    stream.abort();
    stream = new AbortController();
    const alive = AbortSignal.any([signal, stream.signal]);
    [filter, isPaused, dropped, waiting, newest, unseen] = [text, false, 0, [], "", 0];
    remember({ filter });
    browser.replace([]);
    while (!alive.aborted) {
      let isBacklog = true;
      const receive = (/** @type {TraceRecord[]} */ batch) => {
        // After a reconnection, the backlog repeats what is listed.
        const fresh = isBacklog ? batch.filter(({ time }) => time > newest) : batch;
        if (isBacklog && newest && fresh.length === batch.length) {
          fresh.unshift({
            time: newest,
            kind: "event",
            event: "gap",
            severity: "warning",
            summary: "the console was disconnected; records may be missing",
          });
        }
        [isBacklog, trouble, newest] = [false, "", batch.at(-1)?.time ?? newest];
        dropped += fresh.reduce((sum, record) => sum + (record.dropped ?? 0), 0);
        show(fresh);
        drawTools();
      };
      const turn = takeTurn();
      const failure = await listen("events", { filter }, AbortSignal.any([alive, turn]), receive).catch(
        (error) => error,
      );
      if (alive.aborted) return;
      if (turn.aborted) {
        trouble = "stopped for newer tabs; click to go on";
        drawTools();
        await attention();
        continue;
      }
      const isRefused = failure instanceof ApiError && failure.status !== 0;
      trouble = isRefused ? failure.message : "reconnecting";
      drawTools();
      if (isRefused && failure.status === 400) return;
      await sleep(RETRY_MS);
    }
  }

  const onKey = (/** @type {KeyboardEvent} */ event) => {
    const from = /** @type {Element} */ (event.target);
    if (from.closest("input, select, dialog") || event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key === "/") bar.input.select();
    else if (event.key === " " && !from.closest("button, summary")) togglePause();
    else return;
    event.preventDefault();
  };
  addEventListener("keydown", onKey, { signal });
  bar.input.addEventListener("leave", () => browser.focus());
  bar.input.ariaLabel = "Filter";
  bar.input.placeholder = `Filter, such as ${bar.input.placeholder}, then Enter`;
  root.classList.add("fills");
  root.append(el("h1", { class: "unseen" }, "Live trace"), bar.element, tools, browser.element, footer);
  browser.focus();
  drawTools();
  start(bar.input.value);
  const [session, task, at] = ["session", "task", "at"].map((name) => query.get(name) ?? undefined);
  if (session) showLadder({ session, task, at }, []);
}
