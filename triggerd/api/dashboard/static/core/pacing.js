// When to ask the daemon, and when to leave it alone.

const LEAST_REST = 750;
const REST_PER_WORK = 5;

/** Resolves early if the signal aborts. */
export function sleep(milliseconds, signal) {
  return new Promise((resolve) => {
    if (signal.aborted) return resolve();
    const wake = () => {
      clearTimeout(timer);
      signal.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, milliseconds);
    signal.addEventListener("abort", wake);
  });
}

export function every(milliseconds, signal, work) {
  const timer = setInterval(() => document.hidden || work(), milliseconds);
  signal.addEventListener("abort", () => clearInterval(timer));
}

/**
 * Starts `work(signal)` whenever the tab comes into view, and aborts it when the tab leaves. A browser opens
 * only six connections to a host, over all tabs, so a hidden tab must not hold a stream.
 */
export function whileVisible(signal, work) {
  let visit = null;
  const update = () => {
    visit?.abort();
    if (document.hidden) return;
    visit = new AbortController();
    work(AbortSignal.any([signal, visit.signal]));
  };
  document.addEventListener("visibilitychange", update, { signal });
  update();
}

/**
 * A value from the daemon that can be asked for again and again. However often `soon()` is called, one
 * request is under way at most, and the slower the answer, the longer the rest before the next.
 */
export class Resource {
  value = null;
  error = null;
  outdated = false; // `value` answers an earlier question
  #wanted = false;
  #round = null;

  constructor(load, onChange, signal) {
    Object.assign(this, { load, onChange, signal });
  }

  soon() {
    this.#wanted = true;
    if (!this.#round) this.now();
  }

  /** For what the user asked: drops whatever is under way, and takes no rest first. */
  async now() {
    this.#round?.abort();
    const round = (this.#round = new AbortController());
    const signal = AbortSignal.any([this.signal, round.signal]);
    do {
      this.#wanted = false;
      const began = performance.now();
      await this.#fetch(signal);
      await sleep(
        Math.min(Math.max(LEAST_REST, REST_PER_WORK * (performance.now() - began)), 10_000),
        signal,
      );
    } while (this.#wanted && !signal.aborted);
    if (this.#round === round) this.#round = null;
  }

  async #fetch(signal) {
    let outcome;
    try {
      outcome = { value: await this.load(signal), error: null, outdated: false };
    } catch (error) {
      if (!error.code) reportError(error);
      outcome = { error };
    }
    if (signal.aborted) return;
    Object.assign(this, outcome);
    this.onChange();
  }
}
