// The parts that pages are made of.

import { byId, el } from "./dom.js";
import { sentence } from "./format.js";
import { isAdmin, link } from "./state.js";

/** @import { Attributes, Child, Children } from "./dom.js" */

const TOAST_MS = 6000;

/** @param {string} severity */
export function toneOf(severity) {
  return { error: "bad", warning: "warning", notice: "accent" }[severity] ?? "neutral";
}

/** @param {string} tone @param {string} text */
export function badge(tone, text) {
  return el("span", { class: `badge ${tone}` }, text);
}

/** @param {string} tone */
export function dot(tone) {
  return el("span", { class: `dot ${tone}` });
}

/** @param {Child} text */
export function small(text) {
  return el("span", { class: "small" }, text);
}

/** @param {string} title @param {Child[]} tools @param {Children} content */
export function card(title, tools, ...content) {
  return el(
    "section",
    { class: "card", "aria-label": title },
    el("header", {}, el("h2", {}, title), tools),
    ...content,
  );
}

/** @param {string} text */
export function empty(text) {
  return el("p", { class: "empty" }, text);
}

/** @param {[string, Child][]} pairs */
export function facts(pairs) {
  const fact = (/** @type {[string, Child]} */ [name, value]) =>
    el("div", {}, el("dt", {}, name), el("dd", {}, value ?? "–"));
  return el("dl", { class: "facts padded" }, pairs.map(fact));
}

/** @param {[string, string][]} entries Each a path and a title. @param {string} current @param {string} label */
export function tabs(entries, current, label) {
  const tab = (/** @type {[string, string]} */ [path, title]) =>
    el("a", { href: link(path), "aria-current": path === current && "page" }, title);
  return el("nav", { class: "tabs", "aria-label": label }, entries.map(tab));
}

/** @template T @typedef {[title: string, cell: (row: T, index: number) => Child | Child[], align?: "right"]} Column */

/** @template T @param {Column<T>[]} columns @param {T[]} rows @param {(row: T) => string | number} key @param {string} whenEmpty */
export function table(columns, rows, key, whenEmpty) {
  if (!rows.length) return empty(whenEmpty);
  const line = (/** @type {T} */ row, /** @type {number} */ index) =>
    el(
      "tr",
      { "data-key": key(row) },
      columns.map(([title, cell, align]) =>
        el("td", { class: align, "data-title": title }, cell(row, index)),
      ),
    );
  const titles = el(
    "tr",
    {},
    columns.map(([title, , align]) =>
      el("th", { class: align }, title || el("span", { class: "unseen" }, "Actions")),
    ),
  );
  return el("table", { class: "plain" }, el("thead", {}, titles), el("tbody", {}, rows.map(line)));
}

/** @param {string} tone @param {string} text */
export function toast(tone, text) {
  const note = el("p", { class: tone }, sentence(text));
  byId("toasts").append(note);
  setTimeout(() => note.remove(), tone === "good" ? TOAST_MS / 2 : TOAST_MS * 2);
}

/** A failure of its action is shown. @param {string} label @param {() => unknown} action @param {Attributes} attributes */
export function button(label, action, attributes = {}) {
  const onclick = () =>
    Promise.resolve()
      .then(action)
      .catch((error) => toast("bad", error.message));
  return el("button", { type: "button", onclick, ...attributes }, label);
}

/** A button that changes something. @param {string} label @param {() => unknown} action @param {Attributes} attributes */
export function adminButton(label, action, attributes = {}) {
  return button(
    label,
    action,
    isAdmin() ? attributes : { ...attributes, disabled: true, title: "This token is read-only" },
  );
}

/**
 * Opens a modal dialog, and resolves when it closes to whether it was submitted. If `submit` throws,
 * it stays open and shows why, unless `explain` has shown that.
 * @param {object} parts
 * @param {string} parts.title
 * @param {Child[]} parts.content
 * @param {string} [parts.size]
 * @param {string} [parts.action] The label of its main button.
 * @param {string} [parts.tone]
 * @param {() => Promise<unknown>} [parts.submit]
 * @param {(error: any) => boolean} [parts.explain]
 * @returns {Promise<boolean>}
 */
export function dialog({ title, content, size, action, tone = "accent", submit, explain }) {
  const problem = el("p", { class: "error grow", role: "alert" });
  const main = el("button", { class: `primary ${tone}`, hidden: !action }, action);
  const onsubmit = async (/** @type {SubmitEvent} */ event) => {
    event.preventDefault();
    main.disabled = true;
    problem.textContent = "";
    try {
      await submit?.();
      box.close("done");
    } catch (error) {
      if (!explain?.(error)) problem.textContent = sentence(/** @type {Error} */ (error).message);
    }
    main.disabled = false;
    if (box.open && !box.contains(document.activeElement)) main.focus();
  };
  const footer = el(
    "footer",
    {},
    problem,
    button(action ? "Cancel" : "Close", () => box.close()),
    main,
  );
  /** @type {HTMLDialogElement} */
  const box = el(
    "dialog",
    { class: size, "aria-label": title },
    el("form", { onsubmit }, el("h2", {}, title), el("div", { class: "content" }, content), footer),
  );
  document.body.append(box);
  box.showModal();
  return new Promise((resolve) => {
    box.onclose = () => {
      box.remove();
      resolve(box.returnValue === "done");
    };
  });
}

/** Asks before something that cannot be taken back. @param {string} title @param {string} consequence @param {string} action @param {() => Promise<unknown>} submit */
export function confirm(title, consequence, action, submit) {
  return dialog({ title, content: [el("p", {}, consequence)], size: "narrow", action, tone: "bad", submit });
}
