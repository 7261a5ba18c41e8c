// Follows the daemon's event stream, and connects again by itself.

import { readText, request } from "./api.js";
import { sleep, whileVisible } from "./pacing.js";

const SILENCE = 40_000; // the daemon says something every 15 s
const PAUSES = [250, 500, 1000, 2000, 3000];

/** `onOpen` is called after each gap, in which events were missed. */
export function followEvents(signal, listener) {
  whileVisible(signal, async (visible) => {
    let failures = 0;
    while (!visible.aborted) {
      try {
        await readStream(visible, listener);
        failures = 0;
      } catch (error) {
        if (!visible.aborted) listener.onLost(error);
      }
      await sleep(PAUSES[Math.min(failures++, PAUSES.length - 1)], visible);
    }
  });
}

async function readStream(signal, { onOpen, onEvent }) {
  const silence = new AbortController();
  const watch = () => setTimeout(() => silence.abort(), SILENCE);
  let watchdog = watch();
  let unread = null;
  try {
    const response = await request("events", { signal: AbortSignal.any([signal, silence.signal]) });
    await readText(response, (text) => {
      clearTimeout(watchdog);
      watchdog = watch();
      if (unread === null) onOpen(); // the first line says that the subscription is in place
      const lines = ((unread ?? "") + text).split("\n");
      unread = lines.pop();
      for (const line of lines) if (line.startsWith("data:")) onEvent(JSON.parse(line.slice(5)));
    });
  } finally {
    clearTimeout(watchdog);
  }
}
