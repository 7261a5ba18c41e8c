// Follows the daemon's event stream, and connects again by itself.
//
// A browser opens only six connections to a host, over all its tabs. So one of the tabs in view reads the
// stream and passes on the news, and another takes over when that one leaves.

import { readText, request } from "./api.js";
import { sleep, whileVisible } from "./pacing.js";

const SILENCE = 40_000; // the daemon says something every 15 s
const PAUSES = [250, 500, 1000, 2000, 3000];
const SHARED = `triggerd events at ${location.pathname}`;

/** `onOpen` is called after each gap, in which events were missed. */
export function followEvents(signal, { onOpen, onEvent, onLost }) {
  function hear({ open, lost, events = [] }) {
    if (open) onOpen();
    if (lost) onLost(lost);
    events.forEach(onEvent);
  }
  // Browsers offer locks only over HTTPS and on loopback. Elsewhere each tab reads for itself.
  whileVisible(signal, (visible) => (navigator.locks ? share : keepReading)(visible, hear));
}

async function share(signal, hear) {
  const channel = new BroadcastChannel(SHARED);
  let standing = null; // what the reading tab tells a newcomer
  function tell(news) {
    if (signal.aborted) return;
    if (!news.events) standing = news;
    channel.postMessage(news);
    hear(news);
  }
  signal.addEventListener("abort", () => channel.close());
  channel.onmessage = ({ data }) => (data.newcomer ? standing && channel.postMessage(standing) : hear(data));
  channel.postMessage({ newcomer: true });
  try {
    await navigator.locks.request(SHARED, { signal }, () => keepReading(signal, tell));
  } catch {
    await keepReading(signal, hear); // a browser that refuses storage refuses locks too
  }
}

async function keepReading(signal, tell) {
  let failures = 0;
  while (!signal.aborted) {
    try {
      await readStream(signal, (news) => {
        failures = 0;
        tell(news);
      });
    } catch ({ code, message }) {
      if (!signal.aborted) tell({ lost: { code, message } });
    }
    await sleep(PAUSES[Math.min(failures++, PAUSES.length - 1)], signal);
  }
}

async function readStream(signal, tell) {
  const silence = new AbortController();
  const watch = () => setTimeout(() => silence.abort(), SILENCE);
  let watchdog = watch();
  let unread = null;
  try {
    const response = await request("events", { signal: AbortSignal.any([signal, silence.signal]) });
    await readText(response, (text) => {
      clearTimeout(watchdog);
      watchdog = watch();
      if (unread === null) tell({ open: true }); // the first line says that the subscription is in place
      const lines = ((unread ?? "") + text).split("\n");
      unread = lines.pop();
      tell({
        events: lines.filter((line) => line.startsWith("data:")).map((line) => JSON.parse(line.slice(5))),
      });
    });
  } finally {
    clearTimeout(watchdog);
  }
}
