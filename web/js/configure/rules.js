import { call } from "../api.js";
import { el, update } from "../dom.js";
import { NUMBER } from "../form.js";
import { count } from "../format.js";
import { link, state } from "../state.js";
import { adminButton, badge, card, small, table } from "../widgets.js";
import { add, orderedTools } from "./changes.js";

/** @import { Entry } from "../types.js" */

const POLICIES = ["alert", "allow", "deny", "read-only", "hide", "throttle"];
const FAULTS = ["delay", "stall", "split", "disconnect", "logout", "error", "corrupt", "bad-digest"];

/** @param {string[]} actions */
function only(...actions) {
  return (/** @type {Entry} */ rule) => actions.includes(rule.action);
}

/** @type {import("../form.js").FormField[]} */
const SETTINGS = [
  { key: "delay", label: "Delay", example: "200ms or 10ms..2s", when: only("delay", "stall") },
  { key: "sense", label: "Sense", example: "03/11/00", when: only("error", "deny") },
  { key: "status", label: "Status", example: "BUSY", when: only("error") },
  { key: "digest", label: "Digest", control: ["", "header", "data"], when: only("bad-digest") },
  { key: "iops", label: "I/Os a second", notation: NUMBER, when: only("throttle") },
  { key: "bandwidth", label: "Bytes a second", example: "10MiB", when: only("throttle") },
  { key: "per", label: "Shared by", control: ["", "rule", "session"], when: only("throttle") },
  { key: "probability", label: "Probability", notation: NUMBER, example: "1", when: only(...FAULTS) },
  { key: "limit", label: "Most hits", notation: NUMBER, when: only(...FAULTS) },
  { key: "expires", label: "Expires", example: "10m", when: only(...FAULTS) },
  { key: "seed", label: "Seed", notation: NUMBER, when: only(...FAULTS) },
];

/** @returns {import("./changes.js").Kind} */
function kind() {
  const hint = state.status?.allow_faults ? undefined : "Faults need run --allow-faults";
  return {
    noun: "rule",
    list: (table) => table.rule,
    consequence: "Live sessions get at once whatever it refused or held back.",
    fields: [
      { key: "name", label: "Name", example: "auditor-only-reads" },
      { key: "action", label: "Action", control: [...POLICIES, ...FAULTS], hint },
      { key: "match", label: "Match", control: "filter", wide: true, hint: "Empty matches everything." },
      ...SETTINGS,
    ],
  };
}

/** @param {Entry} rule */
function action(rule) {
  const settings = SETTINGS.filter(({ key }) => key in rule).map(({ key }) => `${key} ${rule[key]}`);
  const tone = rule.fault
    ? "warning"
    : rule.action === "allow"
      ? "good"
      : only("alert", "throttle")(rule)
        ? "accent"
        : "bad";
  return [badge(tone, rule.action), small(settings.join(" · "))];
}

/** @type {import("../pages/configure.js").Section} */
export const rules = {
  title: "Rules",
  add: () => add(kind()),
  async draw(root, stored) {
    const live = new Map(/** @type {Entry[]} */ (await call("rules")).map((rule) => [rule.name, rule]));
    const hits = (/** @type {Entry} */ { name, hits = 0 }) =>
      el(
        "a",
        {
          href: link("trace", { filter: `rule == ${JSON.stringify(name)}` }),
          "aria-label": `Hits of ${name}`,
        },
        count(hits),
      );
    update(
      root,
      card(
        "Rules",
        [
          small("In order; only allow and deny end the list"),
          adminButton("Add rule", rules.add, { class: "primary" }),
        ],
        table(
          [
            ["Name", ({ name }) => el("strong", {}, name)],
            [
              "Match",
              ({ match }) => (match ? el("code", {}, match) : el("span", { class: "muted" }, "everything")),
            ],
            ["Action", action],
            ["State", ({ state }) => state],
            ["Hits", hits, "right"],
            ["", (_, index) => orderedTools(kind(), stored.rule, index), "right"],
          ],
          stored.rule.map((rule) => live.get(rule.name) ?? rule),
          ({ name }) => name,
          "No rules: all traffic passes untouched.",
        ),
      ),
    );
  },
};
