// Turns the counters of sessions into rates.

/** @import { Session } from "./types.js" */
/** @typedef {Session & {iops: number, rate: number, latency: number | null}} BusySession */

/** The function that it returns compares each list with the one before. */
export function rateMeter() {
  let [before, then] = [/** @type {Map<number, BusySession>} */ (new Map()), 0];
  return (/** @type {Session[]} */ sessions) => {
    const seconds = (performance.now() - then) / 1000;
    const measured = sessions.map((session) => {
      const old = before.get(session.id) ?? session;
      const moved = session.bytes_read + session.bytes_written - old.bytes_read - old.bytes_written;
      const completed = session.completed - old.completed;
      // Between two slow commands, the last one's latency still stands.
      const latency =
        completed > 0
          ? (session.latency_sum - old.latency_sum) / completed
          : (before.get(session.id)?.latency ?? null);
      return {
        ...session,
        latency,
        iops: Math.max(0, completed) / seconds,
        rate: Math.max(0, moved) / seconds,
      };
    });
    [before, then] = [new Map(measured.map((session) => [session.id, session])), performance.now()];
    return measured;
  };
}
