// An input for the filter language. The switch lists the fields and judges the text.

import { call } from "./api.js";
import { el, update } from "./dom.js";
import { fields } from "./state.js";

const CHECK_AFTER_MS = 200;
const MOST_SUGGESTIONS = 9;

/** @typedef {{text: string, help: string}} Suggestion */

/**
 * What could stand at the end of `typed`, and where that starts.
 * @param {string} typed @param {import("./types.js").Field[]} known @returns {{start: number, found: Suggestion[]}}
 */
function suggest(typed, known) {
  const value = /([\w.]+)\s*(?:==|!=|>=|<=|>|<)\s*("[^"]*|\w*)$/.exec(typed);
  const word = value?.[2] ?? /[\w.]*$/.exec(typed)?.[0] ?? "";
  const wanted = word.replace('"', "").toLowerCase();
  const isInString = typed.split('"').length % 2 === 0;
  const all = value
    ? (known.find((field) => field.name === value[1])?.values ?? []).map((text) => ({
        text: JSON.stringify(text),
        help: "",
      }))
    : /^[a-z]/.test(wanted) && !isInString
      ? known.map(({ name, help }) => ({ text: name, help }))
      : [];
  const rank = (/** @type {Suggestion} */ { text }) => text.toLowerCase().indexOf(wanted);
  const found = all.filter((one) => rank(one) >= 0).sort((a, b) => rank(a) - rank(b));
  return {
    start: typed.length - word.length,
    found: found.some(({ text }) => text === word) ? [] : found.slice(0, MOST_SUGGESTIONS),
  };
}

/** @param {string} id @param {string} text @param {(filter: string) => void} [apply] Called on Enter, with a good filter. */
export function filterInput(id, text, apply) {
  const input = el("input", {
    id,
    value: text,
    role: "combobox",
    "aria-expanded": "false",
    autocomplete: "off",
    spellcheck: "false",
    "aria-controls": `${id}-options`,
    placeholder: "scsi.modifies && latency > 20ms",
  });
  const options = el("ul", {
    id: `${id}-options`,
    role: "listbox",
    "aria-label": "Suggestions",
    hidden: true,
  });
  const problem = el("p", { class: "error", role: "alert" });
  /** @type {ReturnType<typeof suggest>} */
  let offer = { start: 0, found: [] };
  let chosen = -1;
  let timer = 0;

  function drawOptions() {
    const option = (/** @type {Suggestion} */ { text, help }, /** @type {number} */ index) => {
      const onmousedown = (/** @type {Event} */ event) => {
        event.preventDefault();
        accept(index);
      };
      return el(
        "li",
        { id: `${id}-${index}`, role: "option", "aria-selected": index === chosen, onmousedown },
        el("code", {}, text),
        el("span", { class: "small" }, help),
      );
    };
    update(options, offer.found.map(option));
    options.hidden = !offer.found.length;
    input.ariaExpanded = String(!options.hidden);
    input.setAttribute("aria-activedescendant", chosen < 0 ? "" : `${id}-${chosen}`);
  }

  function closeOptions() {
    [offer.found, chosen] = [[], -1];
    drawOptions();
  }

  /** @param {number} index */
  function accept(index) {
    input.setRangeText(offer.found[index].text, offer.start, input.selectionStart ?? 0, "end");
    closeOptions();
    check();
  }

  async function check() {
    const filter = input.value;
    const { error, column } = await call("filter", { query: { filter } }).catch((failure) => ({
      error: failure.message,
    }));
    if (filter !== input.value) return false;
    problem.textContent = error ? `${column ? `Column ${column}: ` : ""}${error}` : "";
    input.ariaInvalid = String(Boolean(error));
    return !error;
  }

  input.onblur = closeOptions;
  input.oninput = async () => {
    clearTimeout(timer);
    timer = setTimeout(check, CHECK_AFTER_MS);
    const known = await fields();
    [offer, chosen] = [suggest(input.value.slice(0, input.selectionStart ?? 0), known), -1];
    if (document.activeElement === input) drawOptions();
  };
  input.onkeydown = (event) => {
    const { key } = event;
    const offered = offer.found.length;
    if (offered && (key === "ArrowDown" || key === "ArrowUp")) {
      chosen = key === "ArrowDown" ? (chosen + 1) % offered : (Math.max(chosen, 0) + offered - 1) % offered;
      drawOptions();
    } else if (offered && ((key === "Tab" && !event.shiftKey) || (key === "Enter" && chosen >= 0)))
      accept(Math.max(chosen, 0));
    else if (offered && key === "Escape") closeOptions();
    else if (key === "Escape" && apply) input.dispatchEvent(new Event("leave"));
    else if (key === "Enter" && apply) {
      closeOptions();
      check().then((isGood) => isGood && apply(input.value.trim()));
    } else return;
    event.preventDefault();
  };
  if (text) check();
  return { input, problem, element: el("div", { class: "filter" }, input, options, problem) };
}
