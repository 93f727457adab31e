// What every page shares: the switch's status, the field list and the URL.

import { call, currentSite, queryString } from "./api.js";

/**
 * `home` is the switch that serves the console, and `status` the one that the page is about.
 * `health` is that one's too, unless it is of an earlier release.
 * @type {Record<"home" | "status", import("./types.js").Status | null> & {health: import("./types.js").Health | null}}
 */
export const state = { home: null, status: null, health: null };

export function isAdmin() {
  return state.status?.role === "admin";
}

/** Set if the console shows a capture, and no switch. */
export function capture() {
  return state.status?.capture;
}

export function traceTitle() {
  return capture() ? "Trace" : "Live trace";
}

/** @type {Promise<import("./types.js").Field[]> | null} */
let fieldList = null;

export function fields() {
  fieldList ??= call("fields").catch(() => {
    fieldList = null;
    return [];
  });
  return fieldList;
}

export function place() {
  const [path, ...query] = location.hash.replace(/^#\/?/, "").split("?");
  return { path: path.split("/"), query: new URLSearchParams(query.join("?")) };
}

/** @param {string} path @param {import("./api.js").Query} query */
export function link(path, query = {}) {
  return `#/${path}${queryString({ site: currentSite(), ...query })}`;
}

/** Notes the view's settings in the URL, so that it can be shared. @param {import("./api.js").Query} settings */
export function remember(settings) {
  const { path, query } = place();
  history.replaceState(null, "", link(path.join("/"), { ...Object.fromEntries(query), ...settings }));
}
