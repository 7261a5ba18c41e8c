// The signed-in page: it shows the view that the address names, and keeps it fresh.
//
// A view is a function of `page` and of the address's parts. It returns:
//   title, section         for the tab, and for the bar at the top
//   load(signal)           asks the API for its data
//   changedBy(event, data) whether an event makes that data old
//   head(), render(data)   describe it; head is optional, and is shown even where loading fails
//   showsCounts            true if every event changes what it takes from `page.status`
// `page` has the address's `query`, the daemon's `status`, `offline`, a `signal` that aborts when the view is
// left, and redraw(), refresh() and refreshSoon().
//
// Events carry no state into the page. They only say when to ask again, so a missed one does no lasting harm.

import { get } from "./core/api.js";
import { h, render } from "./core/dom.js";
import { followEvents } from "./core/events.js";
import { now, sentence, setClock } from "./core/format.js";
import { every, Resource } from "./core/pacing.js";
import { setRole } from "./core/role.js";
import { currentRoute, href, visitId } from "./core/route.js";
import { empty, link, prose } from "./parts/layout.js";
import { closeDialogs } from "./parts/overlays.js";
import { shell } from "./parts/shell.js";
import { overview } from "./views/overview.js";
import { run } from "./views/run.js";
import { runs } from "./views/runs.js";
import { timeline } from "./views/timeline.js";
import { trigger } from "./views/trigger.js";

const POLL = 30_000; // for what changes with no event: the day's cost, a connection's counts, the timeline's now

const missing = () => ({
  title: "Not found",
  load: async () => ({}),
  changedBy: () => false,
  render: () => deadEnd("Not found", "There is no view at this address."),
});

const ROUTES = [
  [/^\/$/, overview],
  [/^\/timeline$/, timeline],
  [/^\/runs$/, runs],
  [/^\/runs\/(\d+)$/, run],
  [/^\/triggers\/([\w-]+)$/, trigger],
  [/^/, missing],
];

function deadEnd(title, message) {
  return h("div", { class: "panel" }, empty(title, message, h("br"), link(href("/"), "Go to the overview")));
}

function failure({ code, message }) {
  if (code === "TRIGGER_DISABLED") {
    const advice = [
      "They are not listed while they are switched off. ",
      link(href("/runs"), "Past runs"),
      " still are.",
    ];
    return h("div", { class: "panel" }, empty("No triggers to show", advice));
  }
  return deadEnd(code === "NOT_FOUND" ? "Not found" : "This could not be loaded", prose(sentence(message)));
}

export class App {
  #stream = { state: "connecting" };
  #status;
  #shown = null;
  #scrolled = new Map(); // how far each visit was scrolled when it was left

  constructor(root, signal) {
    Object.assign(this, { root, signal });
    setRole(null);
    this.#status = new Resource(loadStatus, this.#draw, signal);
    this.#status.now();
    this.#navigate();
    addEventListener("hashchange", this.#navigate, { signal });
    every(1000, signal, this.#draw);
    every(POLL, signal, () => this.#refresh("soon"));
    followEvents(signal, { onOpen: this.#onOpen, onEvent: this.#onEvent, onLost: this.#onLost });
  }

  #navigate = () => {
    const { path, query } = currentRoute();
    const left = this.#shown;
    if (left) this.#scrolled.set(left.visit, scrollY);
    if (left?.path !== path) {
      left?.life.abort();
      closeDialogs();
      this.#shown = this.#open(path);
      this.#shown.takesFocus = Boolean(left);
      if (left && this.#shown.view.showsCounts) this.#status.now();
      scrollTo(0, 0);
    }
    this.#shown.visit = visitId();
    this.#shown.returnsTo = this.#scrolled.get(this.#shown.visit);
    this.#shown.page.query = query;
    this.#shown.data.outdated = true;
    this.#shown.data.now();
    this.#draw();
  };

  #open(path) {
    const life = new AbortController();
    const signal = AbortSignal.any([this.signal, life.signal]);
    const page = {
      signal,
      redraw: this.#draw,
      refresh: () => this.#refresh("now"),
      refreshSoon: () => data.soon(),
    };
    const [pattern, create] = ROUTES.find(([each]) => each.test(path));
    const view = create(page, ...path.match(pattern).slice(1));
    const data = new Resource(view.load, this.#draw, signal);
    return { path, life, page, view, data };
  }

  #refresh(when) {
    this.#status[when]();
    this.#shown.data[when]();
  }

  #onOpen = () => {
    const wasLost = this.#stream.state === "lost";
    this.#stream = { state: "live" };
    this.#refresh(wasLost ? "now" : "soon");
    this.#draw();
  };

  #onLost = (error) => {
    this.#stream = { state: "lost", since: this.#stream.since ?? now(), error };
    this.#draw();
  };

  #onEvent = (event) => {
    const { view, data } = this.#shown;
    if (event.type.startsWith("config.")) return this.#refresh("soon");
    if (event.type === "runner.changed") return this.#status.soon();
    if (view.showsCounts && event.type !== "run.step") this.#status.soon();
    if (event.type === "trigger.rejected") return; // it stores nothing
    if (!data.value || data.outdated || view.changedBy(event, data.value)) data.soon();
  };

  #content({ view, data: { value, error, outdated } }) {
    // Through an outage, what is known stays on the page, unless it answers another question.
    const stillTrue = value && !outdated && ["UNREACHABLE", "UNAVAILABLE"].includes(error?.code);
    if (error && !stillTrue) return failure(error);
    return value ? view.render(value) : h("p", { class: "loading" }, "Loading…");
  }

  #draw = () => {
    if (this.signal.aborted) return;
    const shown = this.#shown;
    const { path, page, view, data } = shown;
    const [stream, status] = [this.#stream, this.#status.value];
    Object.assign(page, { status, offline: stream.error?.code === "UNREACHABLE" });
    const props = { key: path, tabindex: -1, "aria-busy": String(data.outdated && !data.error) };
    const main = h("main", props, view.head?.(), this.#content(shown));
    render(this.root, shell({ section: view.section, stream, status, redraw: this.#draw }, main));
    this.root.className = `stream-${stream.state}`;
    document.title = `${view.title} · triggerd`;
    if (shown.returnsTo && !data.outdated) {
      scrollTo(0, shown.returnsTo);
      shown.returnsTo = null;
    }
    // The link that led here is gone, so the keyboard and a screen reader start again from the heading.
    if (shown.takesFocus && (view.head || data.value || data.error)) {
      shown.takesFocus = false;
      (this.root.querySelector("h1") ?? this.root.querySelector("main")).focus({ preventScroll: true });
    }
  };
}

async function loadStatus(signal) {
  const status = await get("status", {}, signal);
  setClock(status.now);
  setRole(status.role);
  return status;
}
