// Signs in, follows the URL to a page, and keeps the frame around it current.

import { answers, ApiError, call, currentSite, poll, token } from "./api.js";
import { byId, el } from "./dom.js";
import { drawFrame } from "./frame.js";
import { showAccess } from "./pages/access.js";
import { showCapture, showCaptureSessions } from "./capture/overview.js";
import { showCaptureTrace } from "./capture/trace.js";
import { showConfigure } from "./pages/configure.js";
import { showLoad } from "./pages/load.js";
import { showOverview } from "./pages/overview.js";
import { showSession } from "./pages/session.js";
import { showSessions } from "./pages/sessions.js";
import { showSites } from "./pages/sites.js";
import { showTrace } from "./pages/trace.js";
import { capture, place, state } from "./state.js";

const STATUS_MS = 6000;

/** @type {Record<string, [title: string, show: (view: import("./types.js").View) => unknown]>} */
const PAGES = {
  "": ["Overview", showOverview],
  trace: ["Live trace", showTrace],
  sessions: ["Sessions", (view) => (/^\d+$/.test(view.path[0]) ? showSession(view) : showSessions(view))],
  load: ["Load", showLoad],
  sites: ["Sites", showSites],
  configure: ["Configure", showConfigure],
  access: ["Access", showAccess],
};

/** @type {typeof PAGES} */
const CAPTURE_PAGES = {
  "": ["Overview", showCapture],
  trace: ["Trace", showCaptureTrace],
  sessions: ["Sessions", (view) => (/^\d+$/.test(view.path[0]) ? showSession : showCaptureSessions)(view)],
  load: PAGES.load,
};

function pages() {
  return capture() ? CAPTURE_PAGES : PAGES;
}

let shownSite = currentSite();
let visit = new AbortController();
/** Why the last request for the status failed. @type {string | null} */
let trouble = null;

function pageName() {
  const [name] = place().path;
  return Object.hasOwn(pages(), name) ? name : "";
}

function redraw() {
  drawFrame(
    Object.entries(pages())
      .filter(([name]) => name !== "sites" || state.home?.peers.length)
      .map(([name, [title]]) => [name, title]),
    pageName(),
    trouble,
  );
}

/** @param {HTMLElement} root */
function replacePage(root) {
  visit.abort();
  visit = new AbortController();
  for (const open of document.querySelectorAll("dialog")) open.close();
  byId("page").replaceChildren(root);
  redraw();
}

function showPage() {
  const [title, show] = pages()[pageName()];
  const root = el("div", { class: "page" });
  replacePage(root);
  document.title = `${title} · iscsi-switch`;
  show({ root, path: place().path.slice(1), query: place().query, signal: visit.signal });
}

function showSignIn(problem = "") {
  state.home = state.status = null;
  const input = el("input", {
    type: "password",
    "aria-label": "Token",
    placeholder: "Token",
    required: true,
  });
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    token.set(input.value);
    refresh();
  };
  const help = el(
    "p",
    { class: "muted" },
    "Open the link that ",
    el("code", {}, "iscsi-switch run"),
    " or ",
    el("code", {}, "view"),
    " printed, or paste the file ",
    el("code", {}, "token"),
    " from the switch's data directory.",
  );
  replacePage(
    el(
      "form",
      { class: "card sign-in", onsubmit },
      el("h1", {}, "Sign in"),
      help,
      input,
      problem && el("p", { class: "error", role: "alert" }, problem),
      el("button", { class: "primary" }, "Sign in"),
    ),
  );
  input.focus();
}

async function refresh() {
  if (!token.get()) return document.querySelector(".sign-in") ? undefined : showSignIn();
  try {
    const site = currentSite();
    const ask = (/** @type {string} */ site) =>
      call("status", { site, signal: AbortSignal.timeout(STATUS_MS) });
    state.home = await ask("");
    if (site && !state.home?.peers.length) return void (location.hash = "#/");
    const status = site ? await ask(site) : state.home;
    const health = await call("health", { site, signal: AbortSignal.timeout(STATUS_MS) }).catch(() => null);
    if (site !== currentSite()) return;
    state.health = health;
    // After a restart, the session numbers on the page may stand for other sessions.
    const hasRestarted = state.status?.started !== status.started && pageName() !== "configure";
    const isNew = state.status?.role !== status.role || hasRestarted;
    [state.status, trouble] = [status, null];
    answers.areFixed = Boolean(status.capture);
    if (isNew) showPage();
  } catch (error) {
    if (error instanceof ApiError && error.status === 401) {
      token.forget();
      trouble = null;
      return showSignIn("The switch does not know that token.");
    }
    trouble = /** @type {Error} */ (error).message;
  }
  redraw();
}

/** The token leaves the URL at once, so that a shared link never holds it. */
function takeToken() {
  const given = /^#token=(.+)$/.exec(location.hash)?.[1];
  if (!given) return;
  token.set(given);
  state.status = null;
  history.replaceState(null, "", "#/");
}

addEventListener("hashchange", () => {
  takeToken();
  if (shownSite !== currentSite()) {
    [shownSite, state.status, trouble] = [currentSite(), null, null];
    replacePage(el("div"));
  }
  if (state.status) showPage();
  else refresh();
});
takeToken();
redraw();
poll(new AbortController().signal, refresh);
