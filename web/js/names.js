// Short forms of iSCSI names that still tell apart all those that the console has met.

import { visible } from "./format.js";

const MOST_CHARACTERS = 30;
const MOST_KNOWN = 20_000;

/** Each name in lower case, and its short form. @type {Map<string, string>} */
const known = new Map();
let isStale = false;

/** Its forms, from the shortest to the whole. @param {string} name */
function forms(name) {
  const [, authority, own] = /^iqn\.\d{4}-\d\d\.([^:]+):(.+)$/.exec(name) ?? [];
  if (!own) return [name];
  // Most of a host's domain name is the same for all hosts.
  const labels = /^[^:]+\.[a-z]{2,}\.[a-z]{2,}(?=:|$)/.exec(own)?.[0].split(".") ?? [];
  const hosts = labels.slice(2).map((_, index) => labels.slice(0, index + 1).join("."));
  // Arrays put a volume's own name behind long serial numbers, and some hosts have only a number.
  const afterSerial = /[.:-][0-9a-f]{8,}[.:-]((?!.*[0-9a-f]{8}).*[g-z].*)$/.exec(own)?.[1];
  const words = [
    afterSerial ? [`…${afterSerial}`] : hosts,
    /[g-z]|^[a-f]+\d{0,3}$/.test(own) ? [own] : [],
  ].flat();
  return [...words, `${authority.split(".").at(-1)}:${own}`, `${authority}:${own}`, name];
}

/** @param {string} one @param {string} [other] */
function sharedStart(one, other = "") {
  let length = 0;
  while (length < one.length && one[length] === other[length]) length++;
  return length;
}

/** Keeps the word in which it first differs from its neighbours. @param {string} form @param {number} shared */
function cut(form, shared) {
  if (form.length <= MOST_CHARACTERS) return form;
  if (!shared) return `…${form.slice(1 - MOST_CHARACTERS)}`;
  const word = form.slice(0, shared).search(/[^.:-]{0,16}$/);
  const start = Math.min(word, form.length - MOST_CHARACTERS + 1);
  const end = start + MOST_CHARACTERS - 1;
  return `${start ? "…" : ""}${form.slice(start, end)}${end < form.length ? "…" : ""}`;
}

function shortenAll() {
  /** @type {Map<string, number>} */
  const uses = new Map();
  const all = [...known.keys()].map((name) => ({ name, forms: forms(name) }));
  for (const form of all.flatMap(({ forms }) => [...new Set(forms)]))
    uses.set(form, (uses.get(form) ?? 0) + 1);
  const chosen = all.map(({ name, forms }) => [forms.find((form) => uses.get(form) === 1) ?? name, name]);
  chosen.sort(([a], [b]) => (a < b ? -1 : 1));
  const cuts = chosen.map(([form], index) =>
    cut(form, Math.max(sharedStart(form, chosen[index - 1]?.[0]), sharedStart(form, chosen[index + 1]?.[0]))),
  );
  const same = Map.groupBy(cuts, (short) => short);
  chosen.forEach(([form, name], index) =>
    known.set(name, same.get(cuts[index])?.length === 1 ? cuts[index] : form),
  );
  isStale = false;
}

/** Call it before a list is drawn, so that its first rows differ from its last. @param {(string | null | undefined)[]} names */
export function learnNames(names) {
  if (known.size > MOST_KNOWN) known.clear();
  for (const name of names.map((name) => name?.toLowerCase())) {
    if (!name || known.has(name)) continue;
    known.set(name, name);
    isStale = true;
  }
}

/** @param {string} name */
export function shortName(name) {
  learnNames([name]);
  if (isStale) shortenAll();
  return visible(known.get(name.toLowerCase()) ?? name);
}
