// The table's recent revisions: what each changed, and the way back.

import { call } from "../api.js";
import { update } from "../dom.js";
import { visible, when } from "../format.js";
import { adminButton, badge, button, card, dialog, small, table } from "../widgets.js";
import { confirmChange, difference } from "./preview.js";

/** @typedef {{revision: number, saved: string, reason: string}} Revision */

/** @param {Revision} shown */
async function show({ revision, reason }) {
  const content = [small(visible(reason)), difference(await call(`history/${revision}`))];
  return dialog({ title: `Revision ${revision}`, content });
}

/** @param {Revision} row @param {number} latest */
function tools(row, latest) {
  const isLatest = row.revision === latest;
  const [action, revision] = isLatest ? ["Undo", latest - 1] : ["Restore", row.revision];
  // Somebody else's newer change must not be undone unseen.
  const options = { method: "POST", query: { revision }, headers: { "If-Match": `"${latest}"` } };
  const restore = () =>
    confirmChange(
      `${action} revision ${row.revision}?`,
      `The whole table becomes what it was at revision ${revision}. The data of disks is not rolled back.`,
      action,
      async () => ["restore", options],
    );
  return [
    button("Changes", () => show(row), { "aria-label": `Changes of revision ${row.revision}` }),
    adminButton(action, restore, { "aria-label": `${action} revision ${row.revision}` }),
  ];
}

/** @type {Omit<import("../pages/configure.js").Section, "add">} */
export const history = {
  title: "History",
  async draw(root) {
    const revisions = /** @type {Revision[]} */ (await call("history"));
    const latest = revisions[0]?.revision;
    update(
      root,
      card(
        "History",
        [small("The last 50 revisions of the table")],
        table(
          [
            [
              "Revision",
              ({ revision }) => [`${revision} `, revision === latest && badge("good", "in force")],
            ],
            ["Saved", ({ saved }) => when(saved)],
            ["Reason", ({ reason }) => visible(reason)],
            ["", (row) => tools(row, latest), "right"],
          ],
          revisions,
          ({ revision }) => revision,
          "The table has never been changed.",
        ),
      ),
    );
  },
};
