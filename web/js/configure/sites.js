import { call } from "../api.js";
import { el, update } from "../dom.js";
import { LIST } from "../form.js";
import { adminButton, card, dot, facts, small, table } from "../widgets.js";
import { add, entryTools } from "./changes.js";

/** @type {import("./changes.js").Kind} */
const TRUNK = {
  noun: "trunk",
  list: (table) => table.trunk,
  consequence: "Its sessions are ended at once.",
  fields: [
    { key: "name", label: "Name", example: "site2", wide: true },
    {
      key: "key",
      label: "Keys",
      notation: LIST,
      example: "sha256:…",
      wide: true,
      hint: "As the other switch shows it on this page. That switch needs this one's key too.",
    },
    {
      key: "dial",
      label: "Dial",
      notation: { ...LIST, show: (dial) => LIST.show([dial].flat()) },
      example: "nothing",
      wide: true,
      hint: "Its portal, if it cannot connect to this switch.",
    },
  ],
};

/** @type {import("./changes.js").Kind} */
const PEER = {
  noun: "peer",
  list: (table) => table.peer,
  consequence: "This console no longer reaches it. Its sessions go on.",
  fields: [
    { key: "name", label: "Name", example: "site2" },
    {
      key: "url",
      label: "URL",
      example: "https://site2.example.com:8326",
      hint: "trunk:NAME if it dials this switch",
    },
    {
      key: "token",
      label: "Token",
      control: "password",
      hint: "Made on its Access page. Empty keeps the stored one.",
    },
    {
      key: "ca",
      label: "Authority file",
      example: "the system's",
      when: ({ url = "" }) => /^https:/i.test(url),
    },
  ],
};

/** @param {{trunk: string, address: string | null, ready: number, error: string | null}[]} all @param {string} name */
function dialled(all, name) {
  const lines = all
    .filter(({ trunk }) => trunk === name)
    .map(({ address, ready, error }) =>
      el(
        "div",
        {},
        dot(error ? "bad" : "good"),
        " ",
        error ?? `${ready} ready ${address ? `at ${address}` : "here"}`,
      ),
    );
  return lines.length ? lines : "–";
}

/** @type {import("../pages/configure.js").Section} */
export const sites = {
  title: "Trunks and peers",
  add: () => add(TRUNK),
  async draw(root, stored) {
    const site = await call("site");
    update(
      root,
      card(
        "Trunks",
        [
          small("Sessions cross to these switches over mutual TLS"),
          adminButton("Add trunk", sites.add, { class: "primary" }),
        ],
        facts([[`The key of ${site.name}`, el("code", {}, site.trunk_key)]]),
        table(
          [
            ["Name", ({ name }) => el("strong", {}, name)],
            ["Keys", ({ key }) => el("code", {}, key.join(" "))],
            ["Dialled", ({ name }) => dialled(site.dialled ?? [], name)],
            ["", (trunk) => entryTools(TRUNK, trunk), "right"],
          ],
          stored.trunk,
          ({ name }) => name,
          "No trunks.",
        ),
      ),
      card(
        "Peers",
        [
          small("Switches that this console reaches"),
          adminButton("Add peer", () => add(PEER), { class: "primary" }),
        ],
        table(
          [
            ["Name", ({ name }) => el("strong", {}, name)],
            ["URL", ({ url }) => el("code", {}, url)],
            ["", (peer) => entryTools(PEER, peer), "right"],
          ],
          stored.peer,
          ({ name }) => name,
          "No peers.",
        ),
      ),
    );
  },
};
