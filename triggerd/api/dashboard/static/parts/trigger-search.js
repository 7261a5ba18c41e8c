// Finding triggers, for the overview and the timeline. The daemon filters and pages; the page holds one page.

import { get } from "../core/api.js";
import { h } from "../core/dom.js";
import { refine } from "../core/route.js";
import { FAILURES } from "../core/words.js";
import { segments, select } from "./filters.js";
import { icon } from "./icons.js";
import { button, empty, prose } from "./layout.js";

const PAGE_SIZE = 50;
const TYPING_PAUSE = 250;
const MOST_WORDS = 8;
const MOST_CHARACTERS = 100;
const SEARCHED = ["name", "slug", "description", "labels", "agent", "type", "when"];

const quoted = (text) => `'${text.replaceAll("'", "''")}'`;

const SHOW = new Map([
  ["", ["All", null]],
  ["failing", ["Failing", `last_status IN (${FAILURES.map(quoted).join(", ")})`]],
  ["overdue", ["Overdue", "overdue"]],
  ["busy", ["Busy", "(running > 0 OR queued > 0)"]],
  ["paused", ["Paused", "status = 'paused'"]],
]);
const ORDERS = new Map([
  ["", ["By name", "name"]],
  ["next", ["By next fire", "next_run_at"]],
  ["last", ["By last run", "last_run_at desc"]],
  ["cost", ["By cost today", "cost_today_usd desc"]],
]);
const choices = (options) => [...options].map(([value, [words]]) => [value, words]);

const unshown = ({ show }) => (show === "overdue" ? "busy" : "overdue");

function filterOf({ q = "", show }) {
  const words = q.slice(0, MOST_CHARACTERS).split(/\s+/).filter(Boolean).slice(0, MOST_WORDS);
  const tests = words.map((word) => {
    const pattern = quoted(`%${word.replace(/[!%_]/g, "!$&")}%`);
    return `(${SEARCHED.map((field) => `${field} LIKE ${pattern} ESCAPE '!'`).join(" OR ")})`;
  });
  return [SHOW.get(show)?.[1], ...tests].filter(Boolean).join(" AND ");
}

export function findTriggers(query, signal) {
  const order_by = ORDERS.get(query.order)?.[1];
  return get(
    "triggers",
    { filter: filterOf(query), order_by, page_size: PAGE_SIZE, page_token: query.page },
    signal,
  );
}

/** A run of a trigger that is not shown matters only where runs decide which are shown. */
export function changesTriggers(event, query, triggers) {
  return Boolean(
    event.type === "trigger.changed" ||
    query.show ||
    query.order ||
    triggers.some((trigger) => trigger.slug === event.trigger),
  );
}

export function searchTools(signal) {
  let timer;
  let typed = null; // ahead of the address, whose older value must not be written over it
  signal.addEventListener("abort", () => clearTimeout(timer));

  function oninput({ target }) {
    typed = target.value;
    clearTimeout(timer);
    timer = setTimeout(() => {
      typed = null;
      refine({ q: target.value });
    }, TYPING_PAUSE);
  }

  const box = { type: "search", placeholder: "Search triggers", "aria-label": "Search triggers", oninput };
  return (query) => [
    h(
      "label",
      { class: "search" },
      icon("search"),
      h("input", { ...box, value: typed ?? query.q ?? "", maxlength: MOST_CHARACTERS, spellcheck: "false" }),
      h("kbd", { "aria-hidden": "true" }, "/"),
    ),
    // The overview's notice leads to the overdue ones. A fifth choice would not fit on a phone.
    segments("Show", "show", choices(SHOW).filter(([value]) => value !== unshown(query)), query),
    select("Order", "order", choices(ORDERS), query),
  ];
}

export function noTriggers(query) {
  if (query.q || query.show || query.page) {
    const clear = button("Show all triggers", null, () => refine({ q: null, show: null }));
    return empty("No trigger matches", clear);
  }
  return empty(
    "No triggers yet",
    prose("Add a `[[triggers]]` entry to the config, then run `triggerctl reload`."),
  );
}
