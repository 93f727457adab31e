// Numbers and times in words.

/** @param {number} value */
function threeDigits(value) {
  return String(Number(value.toFixed(value >= 100 ? 0 : value >= 10 ? 1 : 2)));
}

/** @param {number} value */
export function count(value) {
  return Math.round(value).toLocaleString("en-US");
}

/** @param {number} value @param {string} thing */
export function plural(value, thing) {
  return `${count(value)} ${thing}${value === 1 ? "" : "s"}`;
}

/** Commands a second. @param {number} value */
export function rate(value) {
  return `${value > 0 && value < 9.95 ? Number(Math.max(0.1, value).toFixed(1)) : count(value)}/s`;
}

/** It says 0% and 100% only if they are so. @param {number} part @param {number} whole */
export function percent(part, whole) {
  const share = whole ? (part / whole) * 100 : 0;
  return share > 0 && share < 1 ? "<1%" : share > 99 && share < 100 ? ">99%" : `${Math.round(share)}%`;
}

/** @param {number} value */
export function bytes(value) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  const power = Math.max(0, Math.floor(Math.log2(value || 1) / 10));
  return `${threeDigits(value / 1024 ** power)} ${units[power]}`;
}

/** @param {number} value */
export function throughput(value) {
  return `${bytes(Math.round(value))}/s`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 1e-3) return `${Math.round(seconds * 1e6)} µs`;
  if (seconds < 1) return `${threeDigits(seconds * 1e3)} ms`;
  if (seconds < 120) return `${threeDigits(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/** The local time of day, with the date unless it is today. @param {string} time */
export function when(time) {
  const date = new Date(time);
  const day = date.toDateString() === new Date().toDateString() ? "" : `${date.toLocaleDateString("sv")} `;
  return day + date.toTimeString().slice(0, 8);
}

/** The local time of day to the microsecond. @param {string} time */
export function clock(time) {
  return new Date(time).toTimeString().slice(0, 8) + time.slice(19, 26);
}

/** Seconds between two times, with the microseconds that Date would drop. @param {string} from @param {string} to */
export function elapsed(from, to) {
  const whole = (/** @type {string} */ time) => Date.parse(`${time.slice(0, 19)}Z`) / 1000;
  return whole(to) - whole(from) + Number(to.slice(19, 26)) - Number(from.slice(19, 26));
}

/** Shows the characters that would hide or reorder text. @param {unknown} value */
export function visible(value) {
  return String(value).replace(
    /[\p{Cc}\p{Cf}]/gu,
    (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`,
  );
}

/** An iSCSI name at its start stays as it is. @param {string} text */
export function sentence(text) {
  return /^(iqn|eui|naa)\./.test(text) ? text : text.charAt(0).toUpperCase() + text.slice(1);
}
