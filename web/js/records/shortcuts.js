// The usual filters of a trace, one click away.

import { el } from "../dom.js";

const SHORTCUTS = [
  ["Everything", ""],
  ["Problems", "severity >= warning"],
  ["Commands", 'pdu == "SCSI Command"'],
  ["Slow", "latency > 20ms"],
  ["Logins", "iscsi.isid"],
];

/** @param {HTMLInputElement} input @param {string} current @param {(filter: string) => void} apply */
export function shortcuts(input, current, apply) {
  return SHORTCUTS.map(([label, text]) => {
    const onclick = (/** @type {Event} */ event) => {
      event.preventDefault();
      input.value = text;
      input.dispatchEvent(new Event("input"));
      apply(text);
    };
    return el("a", { href: "#", onclick, class: text === current ? "badge accent" : "badge neutral" }, label);
  });
}
