import { call } from "../api.js";
import { update } from "../dom.js";
import { ACCOUNTS, LIST, NUMBER, PAIRS } from "../form.js";
import { adminButton, badge, card, empty, small } from "../widgets.js";
import { add, editEntry, entryTools } from "./changes.js";
import { addDiskButton, diskFields, diskTable, withPath } from "./disks.js";

/** @import { Entry } from "../types.js" */
/** @import { FormField } from "../form.js" */
/** @import { Kind } from "./changes.js" */

/** @param {string} key @param {string} label @param {boolean} [rare] @returns {FormField[]} */
export function accountFields(key, label, rare) {
  return [
    { key: `${key}.user`, label: `${label} user`, example: "none", rare },
    {
      key: `${key}.secret`,
      label: `${label} secret`,
      control: "password",
      hint: "Never shown. Empty keeps the stored one, unless a name changes.",
      rare,
    },
  ];
}

/** @type {Kind} */
const TARGET = {
  noun: "target",
  ofRenaming: "Its sessions are ended at once, and initiators must log in to the new name.",
  list: (table) => table.target,
  consequence: "Its sessions are ended at once. Its images stay on disk; what a RAM disk holds is lost.",
  fields: [
    { key: "name", label: "Name", example: "iqn.2026-12.com.example:scratch", wide: true },
    { key: "initiator", label: "Initiator names", notation: LIST, example: "any" },
    { key: "from", label: "Initiator addresses", notation: LIST, example: "any" },
    ...accountFields("chap", "CHAP"),
    { key: "discovery_chap", label: "Demand CHAP for discovery too", control: "checkbox", rare: true },
    ...accountFields("mutual_chap", "Mutual CHAP", true),
    { key: "alias", label: "Alias", rare: true },
    { key: "queue_depth", label: "Queue depth", notation: NUMBER, example: "128", rare: true },
    { key: "keys", label: "Login keys", notation: PAIRS, hint: "Such as HeaderDigest=CRC32C", rare: true },
    { key: "esxi", label: "Answer aborts as ESXi expects", control: "checkbox", rare: true },
  ],
};

/** A new target comes with its first disk. */
function addTarget() {
  const fields = TARGET.fields.toSpliced(1, 0, ...diskFields("lun."));
  const complete = (/** @type {Entry} */ target) => ({
    ...target,
    lun: [withPath(target.name ?? "", { id: 0, ...target.lun })],
  });
  return add({ ...TARGET, fields, place: /^target\[\d+\]\.?|(?<=lun)\[0\]/g }, {}, complete);
}

/** @type {FormField} */
const ACCOUNT_LIST = {
  key: "chap",
  label: "CHAP accounts",
  notation: ACCOUNTS,
  example: "none",
  wide: true,
  hint: "One a line, as USER%SECRET. A user alone keeps its stored secret.",
};

/** The fields of one account cannot show several. @param {Entry} target @returns {Kind} */
function kindOf({ chap }) {
  const fields = TARGET.fields.flatMap((field) =>
    field.key === "chap.user" ? [ACCOUNT_LIST] : field.key === "chap.secret" ? [] : [field],
  );
  return Array.isArray(chap) ? { ...TARGET, fields } : TARGET;
}

/** @param {Entry} target @param {Entry | undefined} live */
function targetCard(target, live) {
  const { name, chap, initiator = [], from = [] } = target;
  const limits = [...initiator, ...from].join(", ");
  const editAccounts = () => editEntry({ ...TARGET, fields: [ACCOUNT_LIST] }, target, `Accounts of ${name}`);
  return card(
    name,
    [
      small(limits),
      chap ? badge("good", "CHAP") : !limits && badge("warning", "open to all"),
      adminButton("Accounts", editAccounts, { "aria-label": `Accounts of ${name}` }),
      addDiskButton(target),
      ...entryTools(kindOf(target), target),
    ],
    diskTable(target, live),
  );
}

/** @type {import("../pages/configure.js").Section} */
export const targets = {
  title: "Local targets",
  add: addTarget,
  async draw(root, stored, isWanted) {
    const live = new Map(
      /** @type {Entry[]} */ (await call("targets")).map((target) => [target.name, target]),
    );
    update(
      root,
      card(
        "Local targets",
        [small("A local name beats any route"), adminButton("Add target", addTarget, { class: "primary" })],
        !stored.target.length && empty("No local targets: the switch serves no disks of its own."),
      ),
      stored.target.filter(isWanted).map((target) => targetCard(target, live.get(target.name))),
    );
  },
};
