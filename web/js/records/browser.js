// A list of records, of which only the rows in sight exist, with the selected one opened below it.

import { el, update } from "../dom.js";
import { clock, duration, visible } from "../format.js";
import { learnNames, shortName } from "../names.js";
import { capture } from "../state.js";
import { empty } from "../widgets.js";
import { showLadder } from "./follow.js";
import { inspector } from "./inspector.js";
import { hasTask, toneOfRecord, words } from "./meaning.js";

/** @import { TraceRecord } from "../types.js" */

/** As `.record` has it. */
const ROW_HEIGHT = 24;
const MOST_RECORDS = 20_000;
const TITLES = ["Time", "Session", "Initiator", "", "Target", "PDU", "Summary", "Latency"];

/** @param {string | undefined} name @param {string | undefined} otherwise */
function party(name, otherwise) {
  return el("span", { title: name && visible(name) }, name ? shortName(name) : otherwise);
}

/** @param {TraceRecord} record @param {number} index @param {boolean} isSelected */
function row(record, index, isSelected) {
  const [name, rest] = words(record);
  return el(
    "div",
    {
      id: `record-${index}`,
      class: `record ${toneOfRecord(record)}`,
      role: "option",
      "aria-selected": isSelected,
      "data-index": index,
    },
    el("span", { class: "muted" }, clock(record.time)),
    el("span", { class: "muted" }, record.session && `#${record.session}`),
    party(record.initiator, record.from),
    el("span", { class: "toned" }, { initiator: "→", target: "←" }[String(record.sender)] ?? "•"),
    party(record.target, record.initiator && "discovery"),
    el("span", { class: "toned" }, name),
    el("span", {}, rest),
    el("span", { class: "muted" }, record.latency !== undefined && duration(record.latency)),
  );
}

/** @param {AbortSignal} signal @param {() => void} [onHold] Called when the user starts or stops reading above the end. */
export function recordBrowser(signal, onHold) {
  /** @type {TraceRecord[]} */
  let records = [];
  let selected = -1;
  let isAtEnd = true;
  const rows = el("div");
  const list = el(
    "div",
    { class: "record-list", role: "listbox", tabindex: 0, "aria-label": "Records" },
    rows,
  );
  const opened = inspector(follow, () => select(-1));
  const element = el(
    "section",
    { class: "card records" },
    el(
      "div",
      { class: "record titles" },
      TITLES.map((title) => el("span", {}, title)),
    ),
    list,
    opened.element,
  );

  function draw() {
    const height = records.length * ROW_HEIGHT;
    rows.style.height = records.length ? `${height}px` : "";
    if (isAtEnd && selected < 0) list.scrollTop = height;
    const first = Math.max(0, Math.min(records.length, Math.floor(list.scrollTop / ROW_HEIGHT)) - 4);
    const inSight = records.slice(first, first + Math.ceil(list.clientHeight / ROW_HEIGHT) + 8);
    learnNames(inSight.flatMap(({ initiator, target }) => [initiator, target]));
    rows.style.paddingTop = `${first * ROW_HEIGHT}px`;
    update(
      rows,
      records.length
        ? inSight.map((record, offset) => row(record, first + offset, first + offset === selected))
        : empty(capture() ? "No record matches." : "No records yet."),
    );
    list.role = records.length ? "listbox" : "group";
    const isInSight = selected >= first && selected < first + inSight.length;
    list.setAttribute("aria-activedescendant", isInSight ? `record-${selected}` : "");
  }

  /** @param {number} index */
  function select(index) {
    selected = index;
    opened.show(records[index]);
    const top = index * ROW_HEIGHT;
    if (index >= 0)
      list.scrollTop = Math.min(top, Math.max(list.scrollTop, top + ROW_HEIGHT - list.clientHeight));
    list.focus({ preventScroll: true });
    draw();
    onHold?.();
  }

  /** @param {"task" | "session"} what */
  function follow(what) {
    const record = records[selected];
    if (!record?.session || (what === "task" && !hasTask(record))) return;
    showLadder(
      {
        session: String(record.session),
        task: what === "task" ? String(record["iscsi.initiatortasktag"]) : undefined,
        at: record.time,
      },
      records,
    );
  }

  list.onscroll = () => {
    const wasAtEnd = isAtEnd;
    isAtEnd = list.scrollTop + list.clientHeight >= list.scrollHeight - 2;
    draw();
    if (wasAtEnd !== isAtEnd) onHold?.();
  };
  // On the press, since a moving list has another row there by the release.
  list.onmousedown = ({ target }) => {
    const index = /** @type {Element} */ (target).closest(".record")?.getAttribute("data-index");
    if (index) select(Number(index));
  };
  list.onkeydown = (event) => {
    const page = Math.floor(list.clientHeight / ROW_HEIGHT);
    const step = {
      ArrowUp: -1,
      k: -1,
      ArrowDown: 1,
      j: 1,
      PageUp: -page,
      PageDown: page,
      Home: -Infinity,
      End: Infinity,
    }[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const lastInSight = Math.min(
      records.length,
      Math.round((list.scrollTop + list.clientHeight) / ROW_HEIGHT),
    );
    if (step)
      select(Math.min(records.length - 1, Math.max(0, (selected < 0 ? lastInSight : selected) + step)));
    else if (event.key === "Escape") select(-1);
    else if (/^[ts]$/i.test(event.key)) follow(/t/i.test(event.key) ? "task" : "session");
    else return;
    event.preventDefault();
  };
  const resizing = new ResizeObserver(draw);
  resizing.observe(list);
  signal.addEventListener("abort", () => resizing.disconnect());

  function release() {
    [selected, isAtEnd] = [-1, true];
    opened.show(undefined);
    draw();
  }

  return {
    element,
    release,
    focus: () => list.focus(),
    size: () => records.length,
    isHeld: () => selected >= 0 || !isAtEnd,
    /** Only while it is not held. @param {TraceRecord[]} batch */
    add(batch) {
      records.push(...batch);
      records.splice(0, Math.max(0, records.length - MOST_RECORDS));
      draw();
    },
    /** Scrolls to a record without selecting it. @param {number} index */
    scrollTo(index) {
      isAtEnd = false;
      list.scrollTop = index * ROW_HEIGHT;
      draw();
    },
    select,
    /** @param {TraceRecord[]} all */
    replace(all) {
      records = all;
      release();
    },
  };
}
