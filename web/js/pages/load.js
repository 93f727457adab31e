// Every LUN, initiator, target, next hop or trunk, with its state and load.

import { poll } from "../api.js";
import { dataTable } from "../data-table.js";
import { el } from "../dom.js";
import { callLoad, KINDS, learnParts, partColumns } from "../load/parts.js";
import { capture } from "../state.js";
import { tabs } from "../widgets.js";
import { showPart } from "./part.js";

/** @param {import("../types.js").View} view */
export function showLoad(view) {
  const { root, path, query, signal } = view;
  const [kind, name] = [Object.hasOwn(KINDS, path[0]) ? path[0] : "lun", query.get("name")];
  if (name) return showPart(view, { kind, name });
  const list = dataTable({
    title: KINDS[kind][1],
    id: "",
    columns: partColumns(kind),
    key: ({ name }) => name,
    sort: "Health",
    whenEmpty: kind === "lun" ? "No LUN has been read or written yet." : "None is in use.",
    signal,
  });
  root.classList.add("fills");
  root.append(
    el("h1", { class: "unseen" }, "Load"),
    tabs(
      Object.entries(KINDS)
        .filter(([kind]) => kind !== "trunk" || !capture())
        .map(([kind, [, title]]) => [`load/${kind}`, title]),
      `load/${kind}`,
      "Kinds",
    ),
    list.element,
  );
  poll(signal, async () => {
    const parts = (await callLoad("load", { kind })) ?? [];
    learnParts(parts);
    list.show(parts);
  });
}
