import { get, triggerPath } from "../core/api.js";
import { h, memo } from "../core/dom.js";
import { count, countdown, dayAndTime, dollars, plural, schedule, sentence } from "../core/format.js";
import { href } from "../core/route.js";
import { FAILURES } from "../core/words.js";
import { triggerButtons } from "../parts/actions.js";
import { definition } from "../parts/definition.js";
import { code, crumbs, figures, heading, link, nothing, notice, prose, time } from "../parts/layout.js";
import { costPlot, durationPlot, PLOTTED_RUNS } from "../parts/plot.js";
import { findRuns, runHistory } from "../parts/run-list.js";
import { badge, status, strip, triggerBadges, warnings } from "../parts/status.js";
import { copyButton } from "../parts/text.js";

const PLOTTED = { status: ["completed", "cancelled", ...FAILURES].join(), page_size: PLOTTED_RUNS };

// Its history can still be read after it has left the config, and while triggers are switched off.
function withoutDefinition(error) {
  if (error.code !== "NOT_FOUND" && error.code !== "TRIGGER_DISABLED") throw error;
  return { trigger: null, removed: error.code === "NOT_FOUND" };
}

export function trigger(page, slug) {
  const path = triggerPath(slug);
  const plots = memo((runs) => h("div", { class: "pair" }, durationPlot(runs), costPlot(runs)));
  const keys = memo(definition);
  return {
    title: slug,
    section: "Overview",
    async load(signal) {
      // In turn, the history first: it refuses a name that is another route's, and one connection is enough.
      const history = await findRuns(`${path}/runs`, page.query, signal);
      const { runs: plotted } = await get(`${path}/runs`, PLOTTED, signal);
      return { history, plotted, ...(await get(path, {}, signal).catch(withoutDefinition)) };
    },
    changedBy: (event) => event.trigger === slug && event.type !== "run.step",
    render: ({ trigger, removed, history, plotted }) => [
      head(slug, trigger, page.refresh),
      removed && notice("deleted", "This trigger is no longer defined", "Its history is kept."),
      trigger?.status_reason && notice("warning", prose(sentence(trigger.status_reason))),
      trigger?.overdue && overdue(trigger),
      trigger?.last_refusal && !trigger.last_refusal.accepted_since && refusal(trigger.last_refusal),
      trigger?.rate_limited_until && limited(trigger.rate_limited_until),
      warnings(trigger?.warnings),
      trigger?.url && address(trigger),
      trigger && standing(trigger),
      plots(plotted),
      trigger && keys(trigger),
      runHistory(history, page.query, { withTrigger: false }),
    ],
  };
}

function head(slug, trigger, refresh) {
  const label = (text) => h("a", { class: "label", href: href("/", { q: text }) }, text);
  const badges = trigger && [trigger.status === "active" && badge("active"), triggerBadges(trigger)];
  return h(
    "header",
    { class: "head" },
    h(
      "div",
      null,
      crumbs(link(href("/"), "Triggers"), h("span", null, slug)),
      h("div", { class: "titled" }, heading(trigger?.name ?? slug), badges),
      trigger?.description && h("p", null, trigger.description),
      trigger?.labels.length > 0 && h("p", { class: "labels" }, trigger.labels.map(label)),
    ),
    trigger && h("div", { class: "tools" }, triggerButtons(trigger, refresh, "primary")),
  );
}

function overdue({ expect_every: every, last_success_at: last }) {
  const since = last ? `It last did on ${dayAndTime(last)}.` : "It never has.";
  return notice("warning", "Overdue", `It should complete every ${every}. ${since}`);
}

function refusal({ at, http_status: status, message, cause, client }) {
  const title = `Refused a request${client ? ` from ${client}` : ""} with ${status}, ${dayAndTime(at)}`;
  return notice("warning", title, prose(sentence(cause ? `${message}. Likely cause: ${cause}` : message)));
}

function limited(until) {
  const next = `Its agent's runs wait, and try again ${countdown(until)}.`;
  return notice("queued", "Held by its provider's rate or usage limit", next);
}

function address({ url, methods }) {
  return h("div", { class: "copyable" }, h("b", null, methods.join(", ")), code(url), copyButton("URL", url));
}

function standing(trigger) {
  const { next_run_at: next, last_status: last, max_cost_per_day: budget, cost_usd: total } = trigger;
  return figures(
    next
      ? ["Next fire", time(next, countdown), `${dayAndTime(next)} · ${schedule(trigger)}`]
      : ["Fires", h("small", null, schedule(trigger))],
    ["Last run", last ? status(last) : nothing, trigger.last_run_at && time(trigger.last_run_at)],
    [
      "Runs in all",
      count(trigger.run_count),
      [strip(trigger.recent), trigger.duplicates > 0 && ` ${plural(trigger.duplicates, "duplicate")}`],
    ],
    [
      "Cost today",
      dollars(trigger.cost_today_usd),
      [budget != null && `of ${dollars(budget)} · `, `${dollars(total)} in all`],
    ],
  );
}
