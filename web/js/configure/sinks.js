import { call } from "../api.js";
import { el, update } from "../dom.js";
import { count } from "../format.js";
import { adminButton, badge, card, small, table } from "../widgets.js";
import { add, entryTools } from "./changes.js";

/** @import { Entry } from "../types.js" */

const isFile = (/** @type {Entry} */ { url = "" }) => /^file:/i.test(url);
const isTls = (/** @type {Entry} */ { url = "" }) => /^tls:/i.test(url);

/** @type {import("./changes.js").Kind} */
const SINK = {
  noun: "sink",
  list: (table) => table.sink,
  consequence: "Records are no longer shipped there. Files that it wrote stay.",
  fields: [
    { key: "name", label: "Name", example: "siem" },
    {
      key: "url",
      label: "URL",
      example: "tcp://logs.example.com:601",
      hint: "udp://, tcp://, tls://, unix:// or file:",
    },
    { key: "filter", label: "Filter", control: "filter", wide: true, hint: "Empty ships everything." },
    { key: "format", label: "Format", control: ["", "rfc5424", "rfc3164"], when: (sink) => !isFile(sink) },
    { key: "facility", label: "Facility", example: "daemon", when: (sink) => !isFile(sink) },
    {
      key: "framing",
      label: "Framing",
      control: ["", "octet-counting", "newline"],
      hint: "syslog-ng's network() source needs newline",
      when: ({ url = "" }) => /^(tcp|tls):/i.test(url),
    },
    { key: "ca", label: "Authority file", example: "the system's", when: isTls },
    { key: "cert", label: "Client certificate file", example: "none", when: isTls },
    { key: "key", label: "Its key file", example: "the certificate's file", when: isTls },
    { key: "max_size", label: "Most size on disk", example: "1GiB", when: isFile },
  ],
};

/** @type {import("../pages/configure.js").Section} */
export const sinks = {
  title: "Sinks",
  add: () => add(SINK),
  async draw(root, stored) {
    update(
      root,
      card(
        "Sinks",
        [
          small("A slow sink loses records, and never slows I/O"),
          adminButton("Add sink", sinks.add, { class: "primary" }),
        ],
        table(
          [
            ["Name", ({ name }) => el("strong", {}, name)],
            ["URL", ({ url }) => el("code", {}, url)],
            [
              "Filter",
              ({ filter }) =>
                filter ? el("code", {}, filter) : el("span", { class: "muted" }, "everything"),
            ],
            [
              "State",
              ({ error }) => (error ? [badge("bad", "failing"), small(error)] : badge("good", "shipping")),
            ],
            ["Sent", ({ sent }) => count(sent), "right"],
            ["Dropped", ({ dropped }) => count(dropped), "right"],
            [
              "",
              ({ name }) =>
                entryTools(
                  SINK,
                  stored.sink.find((sink) => sink.name === name),
                ),
              "right",
            ],
          ],
          /** @type {Entry[]} */ (await call("sinks")),
          ({ name }) => name,
          "No sinks: records stay on this switch.",
        ),
      ),
    );
  },
};
