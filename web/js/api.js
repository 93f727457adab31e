// Calls to the public API.

const TOKEN_KEY = "iscsi-switch-token";
const ANSWER_MS = 60_000;
const LONGEST_REST_MS = 3000;
/** The switch sends a comment every 3 s, so a longer silence means that the link is cut. */
const SILENCE_MS = 10_000;

/** @typedef {Record<string, string | number | boolean | null | undefined>} Query */
/** @typedef {{method?: string, query?: Query, body?: unknown, headers?: Record<string, string>, signal?: AbortSignal, site?: string}} Options */

export class ApiError extends Error {
  /** @param {number} status 0 if the switch did not answer @param {string} message @param {string} key */
  constructor(status, message, key = "") {
    super(message);
    this.status = status;
    this.key = key;
  }
}

export const token = {
  get: () => localStorage.getItem(TOKEN_KEY),
  set: (/** @type {string} */ value) => localStorage.setItem(TOKEN_KEY, value.trim()),
  forget: () => localStorage.removeItem(TOKEN_KEY),
};

/** A capture never changes, so its pages ask only once. */
export const answers = { areFixed: false };

/** The peer that the page is about. Empty for the switch that serves it. */
export function currentSite() {
  return new URLSearchParams(location.hash.split("?").slice(1).join("?")).get("site") ?? "";
}

/** @param {Query} query */
export function queryString(query) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  return given.length ? `?${new URLSearchParams(given.map(([name, value]) => [name, String(value)]))}` : "";
}

/** Resolves to a successful response. @param {string} path @param {Options} options */
export async function send(path, { method, query = {}, body, headers, signal, site = currentSite() } = {}) {
  const through = site && `peers/${encodeURIComponent(site)}/api/v1/`;
  const response = await fetch(`api/v1/${through}${path}${queryString(query)}`, {
    method,
    headers: { Authorization: `Bearer ${encodeURIComponent(token.get() ?? "")}`, ...headers },
    body: body === undefined ? undefined : JSON.stringify(body),
    signal: signal ?? AbortSignal.timeout(ANSWER_MS),
  }).catch(() => {
    throw new ApiError(0, "the switch does not answer");
  });
  if (response.ok) return response;
  const { error, key } = await response.json().catch(() => ({ error: `the answer was ${response.status}` }));
  throw new ApiError(response.status, error, key);
}

/** @param {string} path @param {Options} [options] @returns {Promise<any>} */
export async function call(path, options) {
  return (await send(path, options)).json();
}

/** @param {string} path @param {Query} query */
export async function records(path, query = {}) {
  return recordsIn(await send(path, { query: { format: "detailed", ...query } }));
}

/** @param {Response} response @returns {Promise<import("./types.js").TraceRecord[]>} */
export async function recordsIn(response) {
  return (await response.text())
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line));
}

/** @param {string} path @param {Query} query @param {string} name */
export async function downloadCapture(path, query, name) {
  const href = URL.createObjectURL(
    await (await send(path, { query: { format: "pcapng", ...query } })).blob(),
  );
  Object.assign(document.createElement("a"), { href, download: `${name}.pcapng` }).click();
  setTimeout(() => URL.revokeObjectURL(href), ANSWER_MS);
}

/**
 * Server-sent events, until the stream ends. EventSource cannot send a token.
 * @param {string} path @param {Query} query @param {AbortSignal} signal @param {(data: any) => void} receive
 */
export async function listen(path, query, signal, receive) {
  const silence = new AbortController();
  let watchdog = setTimeout(() => silence.abort(), SILENCE_MS);
  const response = await send(path, { query, signal: AbortSignal.any([signal, silence.signal]) });
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk; (chunk = (await reader?.read())?.value) !== undefined;) {
    clearTimeout(watchdog);
    watchdog = setTimeout(() => silence.abort(), SILENCE_MS);
    const lines = chunk.split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? "";
    for (const line of lines)
      if (line.startsWith("data:") && !signal.aborted) receive(JSON.parse(line.slice(5)));
  }
}

/** @param {number} ms */
export function sleep(ms) {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/**
 * Runs `step` now and then again after each pause, while the tab is shown. The banner reports a
 * switch that does not answer, so a failed step only waits for the next. After a step that took long,
 * as it does with thousands of sessions, the pause is longer, to spare the switch.
 * @param {AbortSignal} signal @param {() => Promise<unknown>} step
 */
export async function poll(signal, step, pause = 1000) {
  const isFixed = answers.areFixed;
  for (let isFirst = true; !signal.aborted; isFirst = false) {
    const start = performance.now();
    const hasAnswer =
      (isFirst || !document.hidden) &&
      (await step().then(
        () => true,
        (error) => void (error instanceof ApiError || reportError(error)),
      ));
    if (isFixed && hasAnswer) return;
    await sleep(Math.max(pause, Math.min(LONGEST_REST_MS, 8 * (performance.now() - start))));
  }
}
