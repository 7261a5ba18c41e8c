// Lists of runs.

import { get } from "../core/api.js";
import { h } from "../core/dom.js";
import { dollars, plural, shorten, took } from "../core/format.js";
import { refine, runHref, triggerHref } from "../core/route.js";
import { FAILURES, SOURCES, STATUSES, waitOf } from "../core/words.js";
import { pager, select } from "./filters.js";
import { button, empty, link, nothing, panel, table, time } from "./layout.js";
import { status } from "./status.js";

const PAGE_SIZE = 25;
const STATUS_CHOICES = [["", "Any status"], [FAILURES.join(), "Any failure"], ...Object.entries(STATUSES)];
const SOURCE_CHOICES = [["", "Any source"], ...Object.entries(SOURCES)];

export function findRuns(path, { status, source, page }, signal) {
  return get(path, { status, source, page_token: page, page_size: PAGE_SIZE }, signal);
}

export function runTable(runs, { withTrigger, describe }) {
  const columns = {
    id: "Run",
    outcome: "Status",
    ...(withTrigger && { trigger: "Trigger" }),
    summary: "Summary",
    source: "Source",
    created: "Fired",
    took: "Took",
    ...(runs.some((run) => run.cost_usd != null) && { cost: "Cost" }),
  };
  const cells = (run) => ({
    id: h("a", { href: runHref(run.id), class: "row-link" }, `#${run.id}`),
    outcome: status(run.status),
    trigger: link(triggerHref(run.trigger), run.trigger),
    summary: gist(run, describe?.(run)),
    source: SOURCES[run.source],
    created: time(run.created_at),
    took: took(run) ?? nothing,
    cost: run.cost_usd == null ? nothing : dollars(run.cost_usd),
  });
  return table("runs", columns, runs, (run) => run.id, cells);
}

function gist(run, told) {
  const text = told || (run.waiting_for ? waitOf(run) : run.summary);
  const count = run.warnings.length;
  return [
    count > 0 && h("span", { title: run.warnings.join("\n") }, status("warning", plural(count, "warning")), " "),
    text && h("span", { title: shorten(text, 500) }, shorten(text, 200)),
  ];
}

function noRuns(query) {
  if (!query.status && !query.source && !query.page) {
    return empty("No runs yet", "Each fire shows here, whether it ran or was skipped.");
  }
  return empty(
    "No run matches",
    button("Show all runs", null, () => refine({ status: null, source: null })),
  );
}

export function runHistory({ runs, next_page_token }, query, options) {
  return panel(
    "History",
    [select("Status", "status", STATUS_CHOICES, query), select("Source", "source", SOURCE_CHOICES, query)],
    runs.length ? runTable(runs, options) : noRuns(query),
    pager(query, next_page_token, ["Newer", "Older"]),
  );
}
