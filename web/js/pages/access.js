// Tokens and the audit log.

import { call, poll } from "../api.js";
import { el, update } from "../dom.js";
import { edit } from "../form.js";
import { visible, when } from "../format.js";
import { isAdmin } from "../state.js";
import { badge, button, card, confirm, dialog, empty, small, table } from "../widgets.js";

/** @import { Entry } from "../types.js" */

function createToken() {
  const save = async (/** @type {Entry} */ body) => {
    const { name, token } = await call("tokens", { method: "POST", body });
    const secret = el("input", {
      readonly: true,
      value: token,
      size: 66,
      class: "mono",
      "aria-label": "New token",
    });
    dialog({
      title: `The token ${name}`,
      content: [
        el(
          "div",
          { class: "stack" },
          el("p", {}, "Copy it now. The switch keeps only its hash, and cannot show it again."),
          secret,
        ),
      ],
    });
    secret.select();
  };
  return edit({
    title: "Create a token",
    action: "Create",
    save,
    fields: [
      { key: "name", label: "Name", example: "helpdesk" },
      { key: "role", label: "Role", control: ["read-only", "admin"] },
    ],
  });
}

/** The owner's token is a file in the data directory, and has no date. @param {Entry} token */
function revoker({ name, created }) {
  const revoke = () =>
    confirm(`Revoke the token ${name}?`, "Whoever uses it is locked out at once.", "Revoke", () =>
      call(`tokens/${encodeURIComponent(name)}`, { method: "DELETE" }),
    );
  return created
    ? button("Revoke", revoke, { "aria-label": `Revoke ${name}` })
    : small("in the data directory");
}

/** @param {import("../types.js").View} view */
export function showAccess({ root, signal }) {
  if (!isAdmin()) return update(root, card("Access", [], empty("Tokens and the audit log are for admins.")));
  poll(signal, async () => {
    const [tokens, log] = /** @type {Entry[][]} */ (await Promise.all([call("tokens"), call("audit")]));
    update(
      root,
      el("h1", { class: "unseen" }, "Access"),
      card(
        "Tokens",
        [button("Create token", createToken, { class: "primary" })],
        table(
          [
            ["Name", ({ name }) => el("strong", {}, name)],
            ["Role", ({ role }) => badge(role === "admin" ? "accent" : "neutral", role)],
            ["Created", ({ created }) => (created ? when(created) : "–")],
            ["", revoker, "right"],
          ],
          tokens,
          ({ name }) => name,
          "",
        ),
      ),
      card(
        "Audit log",
        [small("The latest 100 changes")],
        table(
          [
            ["Time", ({ time }) => when(time)],
            ["Who", ({ who, from }) => [visible(who), small(from)]],
            [
              "What",
              ({ what, detail }) => [
                el("code", {}, visible(what)),
                detail && el("pre", { tabindex: 0 }, detail),
              ],
            ],
          ],
          log,
          ({ time }) => time,
          "Nothing has been changed yet.",
        ),
      ),
    );
  });
}
