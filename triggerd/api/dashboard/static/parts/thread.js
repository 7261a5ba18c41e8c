// A run's conversation as one thread, with a box for the next message.

import { get, post } from "../core/api.js";
import { h } from "../core/dom.js";
import { countdown, dollars, exactTime, plural, shorten, took } from "../core/format.js";
import { may } from "../core/role.js";
import { runHref } from "../core/route.js";
import { hasEnded, SOURCES, waitOf } from "../core/words.js";
import { button, code, link, panel, prose, time } from "./layout.js";
import { status } from "./status.js";

const PAGE_SIZE = 25;
const MOST_SHOWN = 4000;

export class Thread {
  #pages = 1;
  #busy = false;
  #problem = null;
  #scrolled = false;

  constructor(page) {
    this.page = page;
  }

  async load(run, signal) {
    if (run.conversation_id == null) return null;
    const ask = (page_token) => get(`runs/${run.id}/conversation`, { page_size: PAGE_SIZE, page_token }, signal);
    let thread = await ask();
    for (let pages = 1; pages < this.#pages && thread.next_page_token; pages++) {
      const earlier = await ask(thread.next_page_token);
      thread = { ...earlier, runs: [...thread.runs, ...earlier.runs] };
    }
    return thread;
  }

  render(run, thread) {
    if (!thread) return null;
    if (!this.#scrolled) queueMicrotask(this.#scrollToThisRun);
    this.#scrolled = true;
    const more = () => {
      this.#pages++;
      this.page.refresh();
    };
    const items = [
      thread.next_page_token && h("li", { key: "more", class: "more" }, button("Show earlier runs", null, more)),
      ...thread.runs.toReversed().map((each) => exchange(each, each.id === run.id)),
    ];
    return panel(
      "Conversation",
      totals(thread),
      h("p", { class: "cut" }, code(thread.key), expiry(thread)),
      h("ol", { class: "thread", tabindex: 0, "aria-label": "Its runs, oldest first" }, items),
      thread.closed ? h("p", { class: "next-message muted" }, prose(thread.closed)) : this.#box(run),
    );
  }

  #scrollToThisRun = () => {
    const item = document.querySelector(".thread [aria-current]");
    if (item) item.parentNode.scrollTop = item.offsetTop;
  };

  #box(run) {
    if (!may("operate")) return null;
    const onsubmit = (event) => {
      event.preventDefault();
      this.#send(run, event.currentTarget);
    };
    const onkeydown = (event) => {
      if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) event.currentTarget.requestSubmit();
    };
    const props = { name: "message", rows: 2, required: true, placeholder: "Say what to do next" };
    return h(
      "form",
      { class: "next-message", onsubmit, onkeydown },
      h("textarea", { ...props, "aria-label": "Next message" }),
      h("button", { class: "primary", "aria-disabled": String(this.#busy) }, "Send"),
      h("p", { class: "problem", role: "alert" }, this.#problem && prose(this.#problem)),
    );
  }

  // What was typed stays in the box unless it was taken.
  async #send(run, form) {
    if (this.#busy) return;
    [this.#busy, this.#problem] = [true, null];
    this.page.redraw();
    try {
      const body = JSON.stringify({ message: form.elements.message.value });
      const answer = await post(`runs/${run.id}/continue`, body);
      if (!this.page.signal.aborted) location.hash = runHref(answer.run.id);
    } catch (error) {
      const doubt = error.code === "UNREACHABLE" ? " It may have been sent even so: check before you try again." : "";
      [this.#busy, this.#problem] = [false, error.message + doubt];
      this.page.redraw();
    }
  }
}

function totals({ runs, next_page_token }) {
  const cost = runs.reduce((sum, run) => sum + (run.cost_usd ?? 0), 0);
  const parts = [`${next_page_token ? "the last " : ""}${plural(runs.length, "run")}`, cost > 0 && dollars(cost)];
  return h("span", { class: "muted" }, parts.filter(Boolean).join(" · "));
}

function expiry({ expires_at }) {
  return expires_at && [" · forgotten ", time(expires_at, countdown), " unless it goes on"];
}

function exchange(run, isShown) {
  const answer = run.waiting_for ? waitOf(run) : hasEnded(run) && run.summary;
  const facts = [took(run), run.cost_usd != null && dollars(run.cost_usd)].filter(Boolean).join(" · ");
  return h(
    "li",
    { key: run.id, "aria-current": isShown && "true" },
    h(
      "div",
      { class: "byline" },
      isShown ? h("b", null, `#${run.id}`) : link(runHref(run.id), `#${run.id}`),
      h("span", { class: "muted" }, run.actor ?? SOURCES[run.source], " · ", time(run.created_at, exactTime)),
    ),
    run.prompt && h("p", { class: "said" }, run.prompt),
    h(
      "div",
      { class: "byline" },
      status(run.status),
      run.warnings.length > 0 &&
        h("span", { title: run.warnings.join("\n") }, status("warning", plural(run.warnings.length, "warning"))),
      h("span", { class: "muted" }, facts),
    ),
    answer && h("p", { class: run.waiting_for ? "muted" : "answer" }, shorten(answer, MOST_SHOWN)),
  );
}
