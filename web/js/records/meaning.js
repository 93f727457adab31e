// What a record means, as a colour and a few words.

import { toneOf } from "../widgets.js";

/** @import { TraceRecord } from "../types.js" */

/** @param {TraceRecord} record */
export function toneOfRecord(record) {
  const tone = toneOf(record.severity);
  if (tone === "bad" || tone === "warning" || record.kind !== "pdu") return tone;
  if (record.rule) return "warning";
  if (record["scsi.modifies"]) return "write";
  if (record["scsi.op"]?.startsWith("READ(")) return "read";
  return record["scsi.op"] || record.pdu.startsWith("NOP") ? "neutral" : "good";
}

/** @param {TraceRecord} record @returns {[name: string, rest: string]} */
export function words({ pdu, event, summary }) {
  return [pdu ?? event, pdu && summary.startsWith(pdu) ? summary.slice(pdu.length).trimStart() : summary];
}

/** Whether it belongs to a task that can be followed. @param {TraceRecord} record */
export function hasTask(record) {
  return record.kind === "pdu" && record["iscsi.initiatortasktag"] !== 0xffffffff;
}
