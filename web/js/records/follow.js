// Collects the records of a task or a session, and opens their ladder.

import { records } from "../api.js";
import { capture, place, remember } from "../state.js";
import { dialog, empty } from "../widgets.js";
import { ladder } from "./ladder.js";

/** @import { TraceRecord } from "../types.js" */
/** @typedef {{session: string, task?: string, at?: string}} Subject `at` is the time of one of its records. */

const MOST_FETCHED = 5000;
const MOST_DRAWN = 300;
const TAG = "iscsi.initiatortasktag";

/** The PDUs of one login all have one tag, so there only the first starts a task. @param {TraceRecord} record */
function startsTask(record) {
  return record.sender === "initiator" && "iscsi.cmdsn" in record && !("iscsi.isid" in record);
}

/** Tags are used again, so a task lasts only until the next request with its tag. @param {TraceRecord[]} all @param {number} focus */
function oneTask(all, focus) {
  const end = all.findIndex((record, index) => index > focus && startsTask(record));
  return all.slice(
    Math.max(0, all.slice(0, focus + 1).findLastIndex(startsTask)),
    end < 0 ? all.length : end,
  );
}

/** @param {Subject} subject @param {TraceRecord[]} listed What the page has, in case the switch has moved on. */
export async function showLadder({ session, task, at }, listed) {
  const filter = `session == ${Number(session)}${task ? ` && ${TAG} == ${Number(task)}` : ""}`;
  const paths = capture() ? ["recent"] : ["recent", `sessions/${Number(session)}/trace`];
  const where = capture() && { session: Number(session), around: at, count: 2 * MOST_DRAWN };
  const fetched = await Promise.all(
    paths.map((path) => records(path, { filter, count: MOST_FETCHED, ...where }).catch(() => [])),
  );
  const ours = listed.filter(
    (record) => record.session === Number(session) && (!task || record[TAG] === Number(task)),
  );
  const once = new Map(
    [...fetched.flat(), ...ours].map((record) => [record.time + (record.raw ?? record.summary), record]),
  );
  const all = [...once.values()].sort((a, b) => Number(a.time > b.time) - Number(a.time < b.time));
  const focus = at ? all.findLastIndex(({ time }) => time === at) : all.length - 1;
  const first = Math.max(0, Math.min(focus - MOST_DRAWN / 2, all.length - MOST_DRAWN));
  const drawn = task ? oneTask(all, focus).slice(0, MOST_DRAWN) : all.slice(first, first + MOST_DRAWN);

  const isShareable = place().path[0] === "trace";
  if (isShareable) remember({ session, task, at });
  const closed = dialog({
    title: task
      ? `Task 0x${Number(task).toString(16)} of session ${Number(session)}`
      : `Session ${Number(session)}`,
    content:
      drawn.length && (focus >= 0 || !task)
        ? ladder(drawn, all[focus])
        : [empty("The switch no longer has these records.")],
    size: "wide",
  });
  if (!task) document.querySelector(".ladder .focus")?.scrollIntoView({ block: "center" });
  await closed;
  if (isShareable && place().path[0] === "trace") remember({ session: null, task: null, at: null });
}
