// Changes to the table that never undo what someone else did meanwhile.

import { ApiError, send } from "../api.js";
import { edit } from "../form.js";
import { state } from "../state.js";
import { adminButton, badge } from "../widgets.js";
import { confirmChange, makeChange } from "./preview.js";

/** @import { Entry, Table } from "../types.js" */

/**
 * @typedef {object} Kind A list in the table.
 * @property {string} noun
 * @property {(table: Table) => Entry[]} list
 * @property {import("../form.js").FormField[]} fields
 * @property {string} consequence Of removing an entry.
 * @property {RegExp} [place]
 * @property {string} [ofRenaming] The consequence of another name or number, if it has one.
 * @property {(entry: Entry) => Entry} [tidy] Drops what an edit has left without meaning.
 */

/** @returns {Promise<{table: Table, revision: string}>} */
export async function readTable() {
  const response = await send("table");
  // A seed can be too large for a JavaScript number, and must go back as it came.
  const exact = (
    /** @type {string} */ _,
    /** @type {unknown} */ value,
    /** @type {{source?: string}} */ context = {},
  ) =>
    Number.isInteger(value) && !Number.isSafeInteger(value) && context.source
      ? Reflect.get(JSON, "rawJSON")(context.source)
      : value;
  return { table: JSON.parse(await response.text(), exact), revision: response.headers.get("ETag") ?? "" };
}

/** @param {Entry} entry */
function idOf(entry) {
  return String(entry.name ?? entry.id);
}

/**
 * The request that edits the list as it is then.
 * @param {Kind} kind @param {(list: Entry[], revision: string) => unknown} alter
 * @returns {import("./preview.js").Request}
 */
function altering(kind, alter) {
  return async () => {
    const { table, revision } = await readTable();
    alter(kind.list(table), revision);
    return ["table", { method: "PUT", body: table, headers: { "If-Match": revision } }];
  };
}

function noteOfConfigFile() {
  const file = state.status?.managed_by;
  return file ? `The next reload or start applies ${file} again, and undoes this.` : undefined;
}

/** Where the entry is, provided that it is still as the user saw it. @param {Kind} kind @param {Entry[]} list @param {Entry} seen */
function indexOf(kind, list, seen) {
  const index = list.findIndex((entry) => JSON.stringify(entry) === JSON.stringify(seen));
  if (index < 0)
    throw new ApiError(
      412,
      `someone else has changed or removed this ${kind.noun}; nothing was saved. Cancel, and open it again.`,
    );
  return index;
}

/** @param {Kind} kind @param {Entry} [entry] What the form starts with. @param {(entry: Entry) => Entry} complete */
export function add(kind, entry, complete = (filled) => filled) {
  return edit({
    ...kind,
    title: `Add a ${kind.noun}`,
    action: "Add",
    entry,
    note: noteOfConfigFile(),
    save: (filled) => makeChange(altering(kind, (list) => list.push(complete(filled)))),
  });
}

/** @param {Kind} kind @param {Entry} entry @param {string} title */
export async function editEntry(kind, entry, title) {
  let { revision: seen } = await readTable();
  const save = async (/** @type {Entry} */ edited) => {
    const request = altering(kind, (list, revision) => {
      const index = indexOf(kind, list, entry);
      // Secrets cannot be read, so only the revision tells that another may have been set.
      if (revision !== seen && /"(secret|token)":/.test(JSON.stringify(edited))) {
        seen = revision;
        throw new ApiError(
          412,
          "someone else has changed the table, perhaps this secret; save again to replace it",
        );
      }
      list[index] = kind.tidy?.(edited) ?? edited;
    });
    await makeChange(request, { question: idOf(edited) === idOf(entry) ? undefined : kind.ofRenaming });
  };
  return edit({ ...kind, title, entry, note: noteOfConfigFile(), save });
}

/** The buttons of one entry. @param {Kind} kind @param {Entry | undefined} entry None if it comes from the command line. */
export function entryTools(kind, entry) {
  if (!entry) return [badge("neutral", "this run only")];
  const name = `${kind.noun} ${idOf(entry)}`;
  const remove = altering(kind, (list) => list.splice(indexOf(kind, list, entry), 1));
  return [
    adminButton("Edit", () => editEntry(kind, entry, `Edit ${name}`), {
      "aria-label": `Edit ${name}`,
    }),
    adminButton("Remove", () => confirmChange(`Remove ${name}?`, kind.consequence, "Remove", remove), {
      "aria-label": `Remove ${name}`,
    }),
  ];
}

/** Buttons that swap an entry with a neighbour, and then its own. @param {Kind} kind @param {Entry[]} seen @param {number} index */
export function orderedTools(kind, seen, index) {
  const entry = seen[index];
  const mover = (/** @type {string} */ arrow, /** @type {string} */ way, /** @type {number} */ step) => {
    const label = `Move ${kind.noun} ${idOf(entry)} ${way}`;
    const swap = altering(kind, (list) => {
      const at = indexOf(kind, list, entry);
      if (list[at + step]?.name !== seen[index + step].name)
        throw new ApiError(412, "someone else has changed the order; nothing was saved");
      [list[at], list[at + step]] = [list[at + step], list[at]];
    });
    const move = () => makeChange(swap);
    return adminButton(arrow, move, { "aria-label": label, title: label, disabled: !seen[index + step] });
  };
  return [...(entry ? [mover("↑", "up", -1), mover("↓", "down", 1)] : []), ...entryTools(kind, entry)];
}
