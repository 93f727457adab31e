// A dialog that edits an object, and shows the API's errors beside their fields.

import { ApiError } from "./api.js";
import { el } from "./dom.js";
import { filterInput } from "./filter-input.js";
import { sentence } from "./format.js";
import { dialog, small } from "./widgets.js";

/** @import { Entry } from "./types.js" */
/** @typedef {{show: (value: any) => string, read: (text: string) => unknown, lines?: boolean}} Notation */

/**
 * @typedef {object} FormField
 * @property {string} key Its path in the object, such as `chap.user`.
 * @property {string} label
 * @property {"checkbox" | "password" | "filter" | string[]} [control] A list gives choices. The default is text.
 * @property {Notation} [notation]
 * @property {string} [example]
 * @property {string} [hint]
 * @property {boolean} [wide]
 * @property {boolean} [rare] It waits under "More".
 * @property {(entry: Entry) => boolean} [when]
 */

/** @type {Notation} */
const TEXT = { show: String, read: (text) => text };
/** What is no number goes as typed, for the switch to refuse. @type {Notation} */
export const NUMBER = {
  show: (value) => JSON.stringify(value),
  read: (text) => (Number.isFinite(Number(text)) ? Number(text) : text),
};
/** @type {Notation} */
export const LIST = {
  show: (values) => values.join(", "),
  read: (text) => text.split(/[\s,]+/).filter(Boolean),
};
/** @type {Notation} */
export const PAIRS = {
  show: (pairs) =>
    Object.entries(pairs)
      .map((pair) => pair.join("="))
      .join(" "),
  read: (text) =>
    Object.fromEntries(
      text
        .replace(/\s*=\s*/g, "=")
        .split(/,?\s+/)
        .map((pair) => [pair.split("=")[0], pair.split("=").slice(1).join("=")]),
    ),
};

/** CHAP accounts, one a line. @type {Notation} */
export const ACCOUNTS = {
  lines: true,
  show: (accounts) =>
    [accounts]
      .flat()
      .map(({ user }) => user)
      .join("\n"),
  read: (text) =>
    text.split(/\s*\n\s*/).map((line) => {
      const [user, secret] = line.split(/%(.*)/);
      return { user, secret };
    }),
};
/** For a choice of "", "yes" and "no". @type {Notation} */
export const YES_OR_NO = { show: (value) => (value ? "yes" : "no"), read: (text) => text === "yes" };

/** @param {Entry} entry @param {string} key @returns {any} */
function get(entry, key) {
  return key.split(".").reduce((object, name) => object?.[name], entry);
}

/** An object that loses its last key goes too. @param {Entry} object @param {string[]} path @param {unknown} value */
function set(object, [name, ...rest], value) {
  const inner = rest.length ? set({ ...object[name] }, rest, value) : value;
  if (inner === undefined) delete object[name];
  else object[name] = inner;
  return Object.keys(object).length ? object : undefined;
}

/** @param {FormField} field @param {unknown} value */
function control(field, value) {
  const { key, label, control: kind, notation = TEXT, example, hint, wide } = field;
  const [id, text] = [`field-${key}`, value === undefined ? "" : notation.show(value)];
  const filter = kind === "filter" ? filterInput(id, text) : null;
  const input =
    filter?.input ??
    (Array.isArray(kind)
      ? el(
          "select",
          { id },
          kind.map((choice) => el("option", { selected: choice === text }, choice)),
        )
      : notation.lines
        ? el("textarea", { id, rows: 2, placeholder: example, spellcheck: "false" }, text)
        : el("input", {
            id,
            type: kind ?? "text",
            value: text,
            checked: value === true,
            placeholder: example,
            autocomplete: kind === "password" ? "new-password" : "off",
            spellcheck: "false",
          }));
  const problem = filter?.problem ?? el("p", { class: "error", role: "alert" });
  const element = el(
    "div",
    { class: `field${wide ? " wide" : ""}${kind === "checkbox" ? " check" : ""}` },
    el("label", { for: id }, label),
    filter?.element ?? [input, problem],
    hint && small(hint),
  );
  const read = () => {
    if (input instanceof HTMLInputElement && kind === "checkbox") return input.checked || undefined;
    if (input.value === text && value !== undefined) return value;
    const typed = kind === "password" ? input.value : input.value.trim();
    return typed ? notation.read(typed) : undefined;
  };
  return { field, input, problem, element, read };
}

/**
 * Keys that the form has no field for keep their values.
 * @param {{title: string, action?: string, fields: FormField[], entry?: Entry, note?: string, save: (entry: Entry) => Promise<unknown>, place?: RegExp}} form
 *   `place` matches the part of an error's key that leads to the entry.
 */
export function edit({ title, action = "Save", fields, entry = {}, note, save, place = /^\w+\[\d+\]\.?/ }) {
  const controls = fields.map((field) => control(field, get(entry, field.key)));
  const those = (/** @type {boolean} */ rare) =>
    controls.filter(({ field }) => Boolean(field.rare) === rare).map(({ element }) => element);
  const more = el(
    "details",
    { hidden: !those(true).length },
    el("summary", {}, "More"),
    el("div", { class: "fields" }, those(true)),
  );

  function collect() {
    const edited = { ...entry };
    for (const { field, read } of controls) set(edited, field.key.split("."), read());
    for (const { field, element } of controls) element.hidden = field.when?.(edited) === false;
    for (const { field, element } of controls)
      if (element.hidden) set(edited, field.key.split("."), undefined);
    return edited;
  }

  /** @param {unknown} error */
  function explain(error) {
    if (!(error instanceof ApiError)) return false;
    const message = (error.key ? error.message.slice(error.key.length + 2) : error.message).replace(
      / at line \d+ column \d+$/,
      "",
    );
    const missing = /^missing field `(\w+)`/.exec(message)?.[1];
    const key = [error.key.replace(place, ""), missing]
      .filter(Boolean)
      .join(".")
      .replace(/\[(\d+)\]/g, ".$1");
    const blamed = controls.find(
      ({ field, element }) => !element.hidden && `${key}.`.startsWith(`${field.key}.`),
    );
    if (!blamed) return false;
    blamed.problem.textContent = missing ? "This is needed." : sentence(message);
    blamed.input.ariaInvalid = "true";
    more.open ||= Boolean(blamed.field.rare);
    blamed.input.focus();
    return true;
  }

  function submit() {
    for (const { input, problem } of controls) [input.ariaInvalid, problem.textContent] = ["false", ""];
    return save(collect());
  }

  collect();
  return dialog({
    title,
    action,
    content: [el("div", { class: "fields", onchange: collect }, those(false), more), note && small(note)],
    submit,
    explain,
  });
}
