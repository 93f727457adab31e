// The bar and the banners above every page.

import { currentSite, token } from "./api.js";
import { confirmChange } from "./configure/preview.js";
import { byId, el, update } from "./dom.js";
import { plural, sentence, visible } from "./format.js";
import { stateTone } from "./load/parts.js";
import { link, place, state } from "./state.js";
import { adminButton, badge, button, tabs } from "./widgets.js";

const THEME_KEY = "iscsi-switch-theme";
const root = document.documentElement;
root.dataset.theme = localStorage.getItem(THEME_KEY) ?? "";

function switchTheme() {
  const isDark = root.dataset.theme
    ? root.dataset.theme === "dark"
    : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.setItem(THEME_KEY, (root.dataset.theme = isDark ? "light" : "dark"));
}

function signOut() {
  token.forget();
  location.reload();
}

function endFaults() {
  return confirmChange(
    "End all faults?",
    "Every fault rule is removed from the table. Policies stay.",
    "End faults",
    async () => ["faults", { method: "DELETE" }],
  );
}

/** @param {import("./types.js").Status} home */
function siteMenu({ name, peers }) {
  const onchange = (/** @type {{target: HTMLSelectElement}} */ { target }) => {
    const [page, section] = place().path;
    location.hash = link(page === "configure" && section ? `${page}/${section}` : page, {
      site: target.value,
    });
  };
  const option = (/** @type {string} */ value) =>
    el("option", { value, selected: value === currentSite() }, value || `${name} (here)`);
  return el(
    "select",
    { "aria-label": "Switch", "data-key": currentSite(), onchange },
    ["", ...peers].map(option),
  );
}

/** @param {string} tone @param {string} headline @param {string} text @param {import("./dom.js").Child} [tool] */
function banner(tone, headline, text, tool) {
  return el(
    "div",
    { class: `banner ${tone}` },
    el("span", { class: "grow" }, el("strong", {}, headline), " ", text),
    tool,
  );
}

/** @param {[string, string][]} pages @param {string} current @param {string | null} trouble */
export function drawFrame(pages, current, trouble) {
  const { home, status, health } = state;
  const problems = health && !trouble ? health.problems.length + health.unlisted : 0;
  update(
    byId("top"),
    el(
      "a",
      { class: "brand", href: link("") },
      el("img", { src: "icon.svg", alt: "", width: 24, height: 24 }),
      el("span", {}, "iscsi-switch"),
    ),
    home && tabs(pages, current, "Pages"),
    el("span", { class: "grow" }),
    !!home?.peers.length && siteMenu(home),
    status && [
      health &&
        problems > 0 &&
        el("a", { class: `badge ${stateTone(health)}`, href: link("") }, plural(problems, "problem")),
      status.capture ? badge("accent", "Capture") : status.role !== "admin" && badge("warning", "Read-only"),
      trouble ? badge("bad", "Disconnected") : el("span", { class: "badge neutral connected" }, "Connected"),
    ],
    button("◐", switchTheme, { "aria-label": "Switch between light and dark", title: "Light or dark" }),
    home && button("Sign out", signOut, { title: `Signed in as ${home.token}` }),
  );
  update(
    byId("banners"),
    trouble && banner("bad", "Disconnected.", `${sentence(trouble)}. What you see may be old; trying again.`),
    !!status?.faults.length &&
      banner(
        "warning",
        "Faults are being injected:",
        status.faults.join(", "),
        adminButton("End all faults", endFaults),
      ),
    status?.database_error &&
      banner(
        "warning",
        "The shared table is out of reach.",
        `${sentence(status.database_error)}. This switch serves from the last one.`,
      ),
    status?.archive_error &&
      banner(
        "warning",
        "The archive is not being written.",
        `${sentence(visible(status.archive_error))}. A restart would lose what happens now.`,
      ),
    status?.capture?.damage &&
      banner("warning", "Some of the capture is missing.", `${sentence(visible(status.capture.damage))}.`),
    home?.unencrypted &&
      banner(
        "warning",
        "No HTTPS.",
        "Your token can be read on the network. Give the switch --console-cert and --console-key.",
      ),
    current === "configure" &&
      status?.managed_by &&
      banner(
        "accent",
        "A file manages this table.",
        `The next reload or start applies ${status.managed_by} again, and undoes changes made here.`,
      ),
  );
}
