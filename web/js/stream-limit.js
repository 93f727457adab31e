// A browser opens six connections to a host at most, so only the newest tabs may each hold a stream.

const MOST_STREAMS = 4;
const OWN_ID = Math.random();
const channel = new BroadcastChannel("streams");

/** Aborts once enough other tabs have opened a stream since. @returns {AbortSignal} */
export function takeTurn() {
  const [turn, later] = [new AbortController(), new Set()];
  channel.onmessage = ({ data }) => later.add(data).size >= MOST_STREAMS && turn.abort();
  channel.postMessage(OWN_ID);
  return turn.signal;
}

/** Resolves when the user comes back to this tab. */
export function attention() {
  return Promise.race(
    ["focus", "pointerdown"].map(
      (name) => new Promise((resolve) => addEventListener(name, resolve, { once: true })),
    ),
  );
}
