// Every change of the table is tried first, so that the user sees what it does before it is made.

import { ApiError, call, currentSite } from "../api.js";
import { el } from "../dom.js";
import { count, sentence, visible } from "../format.js";
import { dialog, small, toast } from "../widgets.js";

/** @import { Applied, Change } from "../types.js" */
/** @typedef {() => Promise<[path: string, options: import("../api.js").Options]>} Request Made anew for each try. */

const MOST_SHOWN = 200;

/** What must be drawn again after a change, before its dialog closes. @type {Set<() => Promise<unknown>>} */
export const onTableChange = new Set();

/** @param {Change} change */
function described({ kind, name, action, position, removed, added }) {
  const line = (/** @type {string} */ tone, /** @type {string} */ text) =>
    el("span", { class: tone }, `${visible(text)}\n`);
  const title = `${kind} ${name}${action === "change" && position ? ` (moves to position ${position})` : ""}`;
  return [
    { add: line("good", `+ ${title}`), remove: line("bad", `- ${title}`) }[action] ?? line("", `~ ${title}`),
    ...removed.map((text) => line("bad", `    - ${text}`)),
    ...added.map((text) => line("good", `    + ${text}`)),
  ];
}

/** @param {Change[]} changes */
export function difference(changes) {
  const more = changes.length - MOST_SHOWN;
  return el(
    "div",
    {},
    changes.length
      ? el("pre", { class: "difference" }, changes.slice(0, MOST_SHOWN).flatMap(described))
      : el("p", {}, "The table stays as it is."),
    more > 0 && small(`And ${count(more)} more changes.`),
  );
}

/** @param {Applied} trial */
function account({ warnings, changes }) {
  const item = (/** @type {string} */ warning) => el("li", {}, visible(sentence(warning)));
  return [
    warnings.length > 0 && el("ul", { class: "consequences warning" }, warnings.map(item)),
    difference(changes),
  ];
}

/** @param {Request} request */
async function tryOut(request) {
  const site = currentSite();
  const [path, options] = await request();
  /** @type {Applied} */
  const trial = await call(path, { ...options, site, query: { ...options.query, dry_run: true } });
  // It must not apply to another table than the one that it was tried on.
  const headers = { "If-Match": `"${trial.revision}"`, ...options.headers };
  return { trial, carryOut: () => call(path, { ...options, site, headers }) };
}

/**
 * Makes a change. It asks first if there is a `question`, or a consequence that has not been `shown`.
 * @param {Request} request
 * @param {{shown?: string[], question?: string}} [before]
 */
export async function makeChange(request, { shown = [], question } = {}) {
  const { trial, carryOut } = await tryOut(request);
  // The form has said already that a file manages the table. An earlier release lists no consequences.
  const isNews = trial.consequences?.some(
    ({ kind, message }) => kind !== "config" && !shown.includes(message),
  );
  if (isNews || question) {
    const content = [question && el("p", {}, question), ...account(trial)];
    if (!(await dialog({ title: "Go ahead?", content, action: "Go ahead", tone: "bad" })))
      throw new ApiError(0, "nothing was saved");
    shown = trial.warnings;
  }
  /** @type {Applied} */
  const { warnings } = await carryOut();
  toast("good", "saved");
  for (const warning of warnings) if (!shown.includes(warning)) toast("warning", warning);
  await Promise.allSettled([...onTableChange].map((redraw) => redraw()));
}

/** Shows what a change would do, and asks. @param {string} title @param {string} note @param {string} action @param {Request} request */
export async function confirmChange(title, note, action, request) {
  /** @type {Applied | Error} */
  const trial = await tryOut(request).then(
    ({ trial }) => trial,
    (error) => error,
  );
  const hasFailed = trial instanceof Error;
  return dialog({
    title,
    content: [
      el("p", {}, note),
      ...(hasFailed ? [el("p", { class: "error" }, sentence(trial.message))] : account(trial)),
    ],
    action,
    tone: "bad",
    submit: () => makeChange(request, { shown: hasFailed ? [] : trial.warnings }),
  });
}
