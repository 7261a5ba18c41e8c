// Statuses, told by shape and word as well as by colour.

import { h } from "../core/dom.js";
import { count, plural } from "../core/format.js";
import { STATUSES, TRIGGER_STATUSES } from "../core/words.js";
import { icon } from "./icons.js";
import { notice } from "./layout.js";

const STRIP_LENGTH = 20;

export function status(name, words = STATUSES[name] ?? TRIGGER_STATUSES[name] ?? name) {
  return h("span", { class: `status is-${name}` }, icon(name), words);
}

export const badge = (name, words) => h("span", { class: `badge is-${name}` }, status(name, words));

export function warnings(sentences = []) {
  const items = sentences.map((sentence) => h("li", null, sentence));
  return items.length > 0 && notice("warning", plural(items.length, "warning"), h("ul", null, items));
}

/** What a trigger is doing, where that is anything but waiting for its next fire. */
export function triggerBadges(trigger) {
  const several = (number, word) => (number > 1 ? `${count(number)} ${word}` : undefined);
  return [
    trigger.status !== "active" && badge(trigger.status),
    trigger.overdue && badge("warning", "Overdue"),
    trigger.running > 0 && badge("running", several(trigger.running, "running")),
    trigger.queued > 0 && badge("queued", several(trigger.queued, "queued")),
    trigger.rate_limited_until && badge("warning", "Rate limited"),
  ];
}

const mark = (name) => h("i", { class: `mark is-${name}` });

export function strip(recent) {
  const tally = Object.entries(STATUSES)
    .map(([name, word]) => [recent.filter((each) => each === name).length, word.toLowerCase()])
    .filter(([number]) => number)
    .map((pair) => pair.join(" "));
  const label = recent.length ? `Recent outcomes: ${tally.join(", ")}` : "No runs yet";
  const blanks = Array(Math.max(STRIP_LENGTH - recent.length, 0)).fill("blank");
  return h(
    "span",
    { class: "strip", role: "img", "aria-label": label, "data-tip": true },
    [...blanks, ...recent].map(mark),
  );
}

export function legend(entries) {
  const items = Object.entries(entries).map(([name, word]) => h("li", null, mark(name), word));
  return h("ul", { class: "legend", "aria-label": "Legend" }, items);
}
