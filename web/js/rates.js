// Turns the counters of sessions into rates.

/** @import { Session } from "./types.js" */
/** @typedef {Session & {iops: number, rate: number}} BusySession */

/** The function that it returns compares each list with the one before. */
export function rateMeter() {
  let [before, then] = [/** @type {Map<number, Session>} */ (new Map()), 0];
  return (/** @type {Session[]} */ sessions) => {
    const seconds = (performance.now() - then) / 1000;
    const measured = sessions.map((session) => {
      const old = before.get(session.id) ?? session;
      const moved = session.bytes_read + session.bytes_written - old.bytes_read - old.bytes_written;
      return {
        ...session,
        iops: Math.max(0, session.completed - old.completed) / seconds,
        rate: Math.max(0, moved) / seconds,
      };
    });
    [before, then] = [new Map(sessions.map((session) => [session.id, session])), performance.now()];
    return measured;
  };
}
