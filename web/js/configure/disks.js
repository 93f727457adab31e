// The disks of a local target: their form and their table.

import { ApiError } from "../api.js";
import { el } from "../dom.js";
import { LIST, NUMBER, YES_OR_NO } from "../form.js";
import { bytes } from "../format.js";
import { adminButton, badge, small, table } from "../widgets.js";
import { add, entryTools } from "./changes.js";
import { confirmChange } from "./preview.js";

/** @import { Entry } from "../types.js" */
/** @import { FormField } from "../form.js" */
/** @import { Kind } from "./changes.js" */

/** @param {string} prefix The path of the disk in the form's entry. @returns {FormField[]} */
export function diskFields(prefix) {
  const test = (/** @type {(lun: Entry) => unknown} */ holds) => (/** @type {Entry} */ entry) =>
    Boolean(holds((prefix ? entry.lun : entry) ?? {}));
  const isFile = test((lun) => !lun.ram);
  const isDisk = test((lun) => lun.type !== "dvd");
  const formats = ["", "raw", "qcow2"];
  const choice = { control: ["", "yes", "no"], notation: YES_OR_NO };
  /** @type {FormField[]} */
  const common = [
    {
      key: "size",
      label: "Size",
      example: "10GiB",
      hint: "A disk can grow but never shrinks. Leave it empty for an image that exists.",
      when: isDisk,
    },
    {
      key: "path",
      label: "Image or device",
      example: "named after the target",
      hint: "Relative to disks/ in the data directory",
      when: isFile,
    },
    { key: "type", label: "Type", control: ["", "disk", "dvd"], hint: "dvd serves an ISO image" },
    {
      key: "base",
      label: "Clone of",
      example: "nothing",
      hint: "A read-only image, which must never change afterwards",
      when: test((lun) => !lun.ram && lun.type !== "dvd"),
    },
    { key: "ram", label: "In memory, lost at a restart", control: "checkbox", when: isDisk },
    { key: "read_only", label: "Read-only", control: "checkbox" },
  ];
  /** @type {FormField[]} */
  const rare = [
    { key: "format", label: "Format", control: formats, hint: "raw, or qcow2 for a clone", when: isFile },
    { key: "base_format", label: "Format of the base", control: formats, when: test((lun) => lun.base) },
    { key: "initiator", label: "Shown to initiators", notation: LIST, example: "all" },
    { key: "chap_user", label: "Shown to accounts", notation: LIST, example: "all" },
    { key: "write_cache", label: "Write cache", ...choice, hint: "With no, every write is durable at once" },
    { key: "rotational", label: "Rotational", ...choice, hint: "By default, as the medium is" },
    { key: "block_size", label: "Block size", control: ["", "512", "4096"], notation: NUMBER, when: isDisk },
    { key: "physical_block_size", label: "Physical block", notation: NUMBER, example: "4096" },
    { key: "vendor", label: "Vendor", example: "ISCSI-SW" },
    { key: "product", label: "Product", example: "iscsi-switch" },
    { key: "direct", label: "Pass by the page cache", control: "checkbox", when: isFile },
    { key: "preallocate", label: "Take all its space now", control: "checkbox", when: isFile },
  ];
  const all = [...common, ...rare.map((field) => ({ ...field, rare: true }))];
  return all.map((field) => ({ ...field, key: prefix + field.key }));
}

/** @param {string} target @param {Entry} lun */
export function withPath(target, lun) {
  const extension = lun.base || lun.format === "qcow2" ? "qcow2" : "img";
  const path = `${target.toLowerCase().replaceAll(":", "_")}-${lun.id}.${extension}`;
  return lun.ram || lun.path ? lun : { ...lun, path };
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

/** @param {Entry} target @param {Entry} [start] What the form starts with. */
function addDisk({ name, lun: luns = [] }, start) {
  const id = Math.max(-1, ...luns.map((/** @type {Entry} */ { id }) => id)) + 1;
  return add(disksOf(name), { id, ...start }, (lun) => withPath(name, lun));
}

/** @param {Entry} target */
export function addDiskButton(target) {
  return adminButton("Add disk", () => addDisk(target), { "aria-label": `Add a disk to ${target.name}` });
}

/** @param {Entry} target @param {Entry} lun */
function cloneButton(target, { id, path, base, format, block_size }) {
  const start = { base: path, base_format: base ? "qcow2" : format, block_size };
  return adminButton("Clone", () => addDisk(target, start), { "aria-label": `Clone disk ${id}` });
}

/** @param {string} target @param {number} id */
function acceptButton(target, id) {
  const path = `targets/${encodeURIComponent(target)}/luns/${id}/accept`;
  const consequence = "Hosts will take whatever the image holds now for the disk that they knew.";
  const ask = () =>
    confirmChange(`Serve disk ${id} as it is?`, consequence, "Accept", async () => [
      path,
      { method: "POST" },
    ]);
  return adminButton("Accept", ask, { "aria-label": `Accept the image of disk ${id}` });
}

/** @param {Entry} lun @param {Entry} live */
function state(lun, { offline, failure }) {
  if (offline || failure) return [badge("bad", offline ? "offline" : "failed"), small(offline ?? failure)];
  const viewers = [...(lun.initiator ?? []), ...(lun.chap_user ?? [])].join(", ");
  const word = lun.type === "dvd" ? "DVD" : lun.read_only ? "read-only" : "online";
  return [badge("good", word), viewers && small(`for ${viewers}`)];
}

/** @param {Entry} target @param {Entry | undefined} live The target as the switch lists it. */
export function diskTable(target, live) {
  const kind = disksOf(target.name);
  const liveOf = (/** @type {Entry} */ { id }) =>
    live?.lun.find((/** @type {Entry} */ lun) => lun.id === id) ?? {};
  const size = (/** @type {number | undefined} */ count) => (count === undefined ? "–" : bytes(count));
  const tools = (/** @type {Entry} */ lun) => [
    liveOf(lun).offline && acceptButton(target.name, lun.id),
    lun.read_only && lun.path && lun.type !== "dvd" && cloneButton(target, lun),
    ...entryTools(kind, lun),
  ];
  return table(
    [
      ["LUN", ({ id }) => id],
      ["Medium", ({ path, base }) => [el("code", {}, path ?? "memory"), base && small(`clone of ${base}`)]],
      ["Size", (lun) => size(liveOf(lun).bytes)],
      ["Allocated", (lun) => size(liveOf(lun).allocated_bytes)],
      ["Pool free", (lun) => size(liveOf(lun).filesystem?.free_bytes)],
      ["Serial", ({ serial }) => el("code", {}, serial)],
      ["State", (lun) => state(lun, liveOf(lun))],
      ["", tools, "right"],
    ],
    /** @type {Entry[]} */ (target.lun ?? []),
    ({ id }) => id,
    "No disks.",
  );
}
