import { ApiError, call } from "../api.js";
import { el, update } from "../dom.js";
import { LIST, NUMBER, PAIRS } from "../form.js";
import { bytes } from "../format.js";
import { adminButton, badge, card, empty, small, table } from "../widgets.js";
import { add, entryTools } from "./changes.js";

/** @import { Entry } from "../types.js" */
/** @import { FormField } from "../form.js" */
/** @import { Kind } from "./changes.js" */

/** @param {string} prefix @returns {FormField[]} */
function diskFields(prefix) {
  const isFile = (/** @type {Entry} */ entry) => !(prefix ? entry.lun : entry)?.ram;
  return [
    {
      key: `${prefix}size`,
      label: "Size",
      example: "10GiB",
      hint: "A disk can grow but never shrinks. Leave it empty for an image that exists.",
    },
    {
      key: `${prefix}path`,
      label: "Image or device",
      example: "named after the target",
      hint: "Relative to disks/ in the data directory",
      when: isFile,
    },
    { key: `${prefix}ram`, label: "In memory, lost at a restart", control: "checkbox" },
    { key: `${prefix}read_only`, label: "Read-only", control: "checkbox" },
    {
      key: `${prefix}block_size`,
      label: "Block size",
      control: ["", "512", "4096"],
      notation: NUMBER,
      rare: true,
    },
  ];
}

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
    ...accountFields("mutual_chap", "Mutual CHAP", true),
    { key: "alias", label: "Alias", rare: true },
    { key: "queue_depth", label: "Queue depth", notation: NUMBER, example: "128", rare: true },
    { key: "keys", label: "Login keys", notation: PAIRS, hint: "Such as HeaderDigest=CRC32C", rare: true },
    { key: "esxi", label: "Answer aborts as ESXi expects", control: "checkbox", rare: true },
  ],
};

/** @param {string} target @param {Entry} lun */
function withPath(target, lun) {
  return lun.ram || lun.path
    ? lun
    : { ...lun, path: `${target.toLowerCase().replaceAll(":", "_")}-${lun.id}.img` };
}

/** @param {string} name @returns {Kind} */
function disksOf(name) {
  return {
    noun: "disk",
    ofRenaming: "Initiators lose the old LUN at once, and must scan for the new one.",
    list(table) {
      const target = table.target.find((target) => target.name === name);
      if (!target) throw new ApiError(412, "someone else has removed this target; nothing was saved");
      return (target.lun ??= []);
    },
    consequence: "Initiators lose it at once. Its image stays on disk; what a RAM disk holds is lost.",
    fields: [{ key: "id", label: "LUN", notation: NUMBER, wide: true }, ...diskFields("")],
    place: /^target\[\d+\]\.lun\[\d+\]\.?/,
  };
}

/** A new target comes with its first disk. */
function addTarget() {
  const fields = TARGET.fields.toSpliced(1, 0, ...diskFields("lun."));
  const complete = (/** @type {Entry} */ target) => ({
    ...target,
    lun: [withPath(target.name ?? "", { id: 0, ...target.lun })],
  });
  return add({ ...TARGET, fields, place: /^target\[\d+\]\.?|(?<=lun)\[0\]/g }, {}, complete);
}

/** @param {Entry} target @param {Entry | undefined} live */
function targetCard(target, live) {
  const { name, chap, initiator = [], from = [], lun: luns = [] } = target;
  const kind = disksOf(name);
  const nextId = Math.max(-1, ...luns.map((/** @type {Entry} */ { id }) => id)) + 1;
  const stateOf = (/** @type {Entry} */ { id }) =>
    live?.lun.find((/** @type {Entry} */ lun) => lun.id === id) ?? {};
  const addDisk = adminButton("Add disk", () => add(kind, { id: nextId }, (lun) => withPath(name, lun)), {
    "aria-label": `Add a disk to ${name}`,
  });
  const limits = [...initiator, ...from].join(", ");
  return card(
    name,
    [
      small(limits),
      chap ? badge("good", "CHAP") : !limits && badge("warning", "open to all"),
      addDisk,
      ...entryTools(TARGET, target),
    ],
    table(
      [
        ["LUN", ({ id }) => id],
        ["Medium", ({ path }) => el("code", {}, path ?? "memory")],
        ["Size", (lun) => (stateOf(lun).bytes ? bytes(stateOf(lun).bytes) : "–")],
        ["Serial", ({ serial }) => el("code", {}, serial)],
        [
          "State",
          (lun) =>
            stateOf(lun).offline
              ? [badge("bad", "offline"), small(stateOf(lun).offline)]
              : badge("good", lun.read_only ? "read-only" : "online"),
        ],
        ["", (lun) => entryTools(kind, lun), "right"],
      ],
      /** @type {Entry[]} */ (luns),
      ({ id }) => id,
      "No disks.",
    ),
  );
}

/** @type {import("../pages/configure.js").Section} */
export const targets = {
  title: "Local targets",
  add: addTarget,
  async draw(root, stored) {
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
      stored.target.map((target) => targetCard(target, live.get(target.name))),
    );
  },
};
