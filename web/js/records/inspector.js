// A record as a tree of fields, linked to its bytes.

import { el } from "../dom.js";
import { duration, visible } from "../format.js";
import { fields } from "../state.js";
import { button, small } from "../widgets.js";
import { hasTask } from "./meaning.js";

/** @import { Field, TraceRecord } from "../types.js" */
/** @typedef {{field: Field, value: unknown, start: number, end: number}} Leaf */

const HEADER_LENGTH = 48;
const [SCSI_COMMAND, CDB_OFFSET] = [1, 32];
/** Where a CDB of each length has its LBA and its number of blocks. @type {Record<number, Record<string, [number, number]>>} */
const EXTENTS = {
  6: { "scsi.lba": [1, 3], "scsi.blocks": [4, 1] },
  10: { "scsi.lba": [2, 4], "scsi.blocks": [7, 2] },
  12: { "scsi.lba": [2, 4], "scsi.blocks": [6, 4] },
  16: { "scsi.lba": [2, 8], "scsi.blocks": [10, 4] },
};
/** Fields that put another into words. @type {Record<string, [number, number]>} */
const WORDED = {
  pdu: [0, 1],
  "iscsi.isid": [8, 6],
  "scsi.status": [3, 1],
  "scsi.result": [3, 1],
  "iscsi.scsiresponse.status": [3, 1],
};

/** The offset and length of a field's bytes, if this PDU has them. @param {Field} field @param {TraceRecord} record @returns {[number, number]} */
function locate({ name, bytes }, record) {
  const data = HEADER_LENGTH + 4 * record["iscsi.totalahslength"];
  if (bytes || WORDED[name]) return bytes ?? WORDED[name];
  if (name.startsWith("iscsi.ahs.")) return [HEADER_LENGTH, data - HEADER_LENGTH];
  if (
    /^scsi\.(op|opcode|cdb|lba|blocks|fua|transfer_length|fixed|space|count|reverse|position|element|source|destination|inquiry\.evpd.*)$/.test(
      name,
    )
  ) {
    if (record["iscsi.opcode"] !== SCSI_COMMAND) return [0, 0];
    const length = record["scsi.cdb"].length / 2;
    const [offset, size] = EXTENTS[length]?.[name] ?? (name.startsWith("scsi.op") ? [0, 1] : [0, length]);
    return [CDB_OFFSET + offset, size];
  }
  return /^(scsi(?!\.modifies|\.device)|iscsi\.(keyvalue|reject|scsiresponse))/.test(name)
    ? [data, Infinity]
    : [0, 0];
}

/** @param {Leaf} leaf */
function shown({ field, value }) {
  if (Array.isArray(value)) return value.map(visible).join(typeof value[0] === "number" ? ", " : "\n");
  if (field.type === "duration") return duration(Number(value));
  const isCode = typeof value === "number" && /tag$|opcode$|flags$|digest32$|login\.status$/.test(field.name);
  return isCode ? `0x${value.toString(16).padStart(2, "0")}` : visible(value);
}

/** @param {string} raw */
function hexDump(raw) {
  return (raw.match(/.{1,32}/g) ?? []).map((line, index) => {
    const pairs = line.match(/../g) ?? [];
    const cell = (/** @type {number} */ column) =>
      el(
        "span",
        { "data-offset": pairs[column] ? index * 16 + column : -1, class: column % 8 === 7 && "gap" },
        pairs[column] ?? "  ",
      );
    const text = String.fromCharCode(...pairs.map((pair) => parseInt(pair, 16))).replace(/[^ -~]/g, "·");
    const offset = (index * 16).toString(16).padStart(4, "0");
    return el(
      "div",
      {},
      el("span", { class: "muted gap" }, offset),
      Array.from({ length: 16 }, (_, column) => cell(column)),
      el("span", { class: "muted" }, text),
    );
  });
}

/** @param {TraceRecord} record @param {Field[]} known @param {Set<string>} folded The branches that the user has closed. */
function panes(record, known, folded) {
  const leaves = known
    .filter(({ name }) => name in record)
    .map((field) => {
      const [start, length] = record.raw ? locate(field, record) : [0, 0];
      const leaf = { field, value: record[field.name], start, end: start + length };
      const point = () => light(leaf);
      return {
        ...leaf,
        node: el(
          "button",
          { type: "button", title: field.help, onfocus: point, onmouseover: point },
          el("span", { class: "muted" }, field.name),
          el("code", {}, shown(leaf)),
        ),
      };
    });
  const isCut = record.raw?.length / 2 < HEADER_LENGTH + record["iscsi.datasegmentlength"];
  const hex = el(
    "div",
    { tabindex: 0, class: "hex", hidden: !record.raw },
    hexDump(record.raw ?? ""),
    isCut && small("Block data and secrets are not kept."),
  );

  /** @param {Leaf | undefined} lit */
  function light(lit) {
    for (const { field, node } of leaves) node.classList.toggle("lit", field === lit?.field);
    for (const cell of hex.querySelectorAll("[data-offset]")) {
      const offset = Number(cell.getAttribute("data-offset"));
      cell.classList.toggle("lit", lit !== undefined && offset >= lit.start && offset < lit.end);
    }
  }

  hex.onmouseover = ({ target }) => {
    const offset = Number(/** @type {Element} */ (target).getAttribute("data-offset") ?? NaN);
    const [narrowest] = leaves
      .filter(({ start, end }) => offset >= start && offset < end)
      .sort((a, b) => a.end - a.start - (b.end - b.start));
    if (!narrowest) return;
    light(narrowest);
    tree.scrollTop +=
      narrowest.node.getBoundingClientRect().top - tree.getBoundingClientRect().top - tree.clientHeight / 2;
  };
  const branchOf = (/** @type {string} */ name) =>
    name.startsWith("scsi") ? "SCSI" : name.startsWith("iscsi.") ? "iSCSI" : "Record";
  const branches = ["SCSI", "iSCSI", "Record"].map((title) => {
    const nodes = leaves.filter(({ field }) => branchOf(field.name) === title).map(({ node }) => node);
    const branch = el(
      "details",
      { open: !folded.has(title), hidden: !nodes.length },
      el("summary", {}, title),
      nodes,
    );
    branch.ontoggle = () => (branch.open ? folded.delete(title) : folded.add(title));
    return branch;
  });
  const tree = el("div", { class: "tree" }, branches);
  return [tree, hex];
}

/** @param {(what: "task" | "session") => void} follow @param {() => void} close */
export function inspector(follow, close) {
  const element = el("div", {
    class: "inspector",
    role: "region",
    "aria-label": "Selected record",
    hidden: true,
  });
  /** @type {Set<string>} */
  const folded = new Set();
  element.onkeydown = ({ key }) => {
    if (key === "Escape") close();
  };
  return {
    element,
    /** @param {TraceRecord | undefined} record */
    async show(record) {
      element.hidden = !record;
      if (!record) return;
      const header = el(
        "header",
        { class: "row" },
        el("code", { class: "grow", title: record.summary }, record.summary),
        button("Follow task", () => follow("task"), { disabled: !hasTask(record) }),
        button("Follow session", () => follow("session"), { disabled: !record.session }),
        button("✕", close, { "aria-label": "Close the record" }),
      );
      element.replaceChildren(header, ...panes(record, await fields(), folded));
    },
  };
}
