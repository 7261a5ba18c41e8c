// A trigger's keys, under the names that the config file uses.

import { h } from "../core/dom.js";
import { triggerHref } from "../core/route.js";
import { facts, link, panel } from "./layout.js";
import { asText, textBlock } from "./text.js";

// Its state, and the keys that the page's head shows. Whatever else the API sends is a key.
const SHOWN_ELSEWHERE = new Set([
  ...["slug", "name", "description", "labels", "status", "status_reason", "defined_in", "url", "when"],
  ...["next_run_at", "last_run_at", "last_status", "last_refusal", "recent", "run_count", "queued", "running"],
  ...["cost_usd", "cost_today_usd", "created_at", "updated_at", "deleted_at"],
  ...["overdue", "last_success_at", "notify", "duplicates", "rate_limited_until", "warnings"],
]);
const CODE_KEYS = ["command", "handler", "gate", "filter", "predicate", "prompt", "input"];
const SANDBOX_KEYS = ["sandbox", "agent_sandbox"];
const CHAIN_KEYS = ["on_failure", "on_success"];

const oneLine = (value) =>
  Array.isArray(value) ? `[${value.map((item) => JSON.stringify(item)).join(", ")}]` : value;

// A sandbox's table becomes a row for each of its keys, whether it is the trigger's own or its agent's.
function flattened([key, value]) {
  if (!SANDBOX_KEYS.includes(key) || value === null) return [[key, value]];
  if (value === true) return [["sandbox", true]];
  return Object.entries(value).map(([name, given]) => [`sandbox.${name}`, given]);
}

export function definition(trigger) {
  const keys = Object.entries(trigger)
    .flatMap(flattened)
    .filter(([key, value]) => !SHOWN_ELSEWHERE.has(key) && value !== null)
    .filter(([key, value]) => key !== "notifiers" || value.length > 0)
    .map(([key, value]) => [key === "notifiers" ? "notify" : key, value]);
  const short = keys
    .filter(([key]) => !CODE_KEYS.includes(key))
    .map(([key, value]) => [
      key,
      CHAIN_KEYS.includes(key) ? link(triggerHref(value), value) : asText(oneLine(value)),
    ]);
  const long = keys
    .filter(([key]) => CODE_KEYS.includes(key))
    .map(([key, value]) => [key, textBlock(asText(key === "input" ? value : oneLine(value)))]);
  const origin = trigger.defined_in === "api" ? "Made through the API" : trigger.defined_in;
  return panel(
    "Definition",
    h("span", { class: "muted origin" }, origin),
    long.length > 0 && facts(long, "keys blocks"),
    facts(short, "keys columns"),
  );
}
