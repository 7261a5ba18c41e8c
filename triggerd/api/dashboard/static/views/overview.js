import { h } from "../core/dom.js";
import {
  count,
  countdown,
  dayAndTime,
  dollars,
  duration,
  now,
  plural,
  schedule,
  sentence,
} from "../core/format.js";
import { href, triggerHref } from "../core/route.js";
import { FAILURES, lacksRunner } from "../core/words.js";
import { triggerButtons } from "../parts/actions.js";
import { approvalList, findApprovals } from "../parts/approvals.js";
import { pager } from "../parts/filters.js";
import { code, figures, heading, link, nothing, notice, panel, prose, table, time } from "../parts/layout.js";
import { notifiers, overdueNotice } from "../parts/notifiers.js";
import { status, strip, triggerBadges } from "../parts/status.js";
import { changesTriggers, findTriggers, noTriggers, searchTools } from "../parts/trigger-search.js";
import { clusterNotices, workers } from "../parts/workers.js";

const MOST_PROBLEMS = 5;

export function overview(page) {
  const tools = searchTools(page.signal);
  return {
    title: "Overview",
    section: "Overview",
    showsCounts: true,
    load: async (signal) => ({ ...(await findTriggers(page.query, signal)), approvals: await findApprovals(signal) }),
    changedBy: (event, { triggers, approvals }) =>
      event.type === "run.approval" ||
      approvals.some((run) => run.id === event.run_id) ||
      changesTriggers(event, page.query, triggers),
    head: () => [
      h("div", { class: "unseen" }, heading("Overview")),
      h("div", { class: "stack" }, health(page.status, page.offline)),
    ],
    render: ({ triggers, next_page_token, approvals }) => [
      approvalList(approvals, page.status?.awaiting_approval),
      panel(
        "Triggers",
        tools(page.query),
        triggers.length ? triggerTable(triggers, page.refresh) : noTriggers(page.query),
        pager(page.query, next_page_token),
      ),
      page.status?.cluster?.workers.length > 0 && workers(page.status.cluster.workers),
      page.status?.connections.length > 0 && connections(page.status.connections),
      page.status?.notifiers.length > 0 && notifiers(page.status.notifiers, page.refresh),
    ],
  };
}

function verdict(daemon) {
  const { triggers_enabled, store_error, errors, connections } = daemon;
  if (store_error) return status("failed", "Cannot store");
  if (lacksRunner(daemon)) return status("failed", "No runner");
  if (daemon.cluster?.broker.problem) return status("failed", "No broker");
  if (!triggers_enabled) return status("paused", "Switched off");
  if (errors.length) return status("failed", "Config errors");
  if (connections.some((connection) => connection.degraded)) return status("warning", "Degraded");
  if (daemon.notifiers.some((notifier) => notifier.error)) return status("warning", "Cannot notify");
  return status("completed", "Healthy");
}

function health(daemon, offline) {
  if (!daemon) return null;
  const uptime = Math.max(Math.round((now() - Date.parse(daemon.started_at)) / 1000), 1);
  const runsLink = (statuses, number, word) =>
    link(href("/runs", { status: statuses }), `${count(number)} ${word}`);
  const paused = link(href("/", { show: "paused" }), `${count(daemon.paused_triggers)} paused`);
  return [
    figures(
      offline
        ? ["Daemon", status("warning", "Unreachable")]
        : ["Daemon", verdict(daemon), `up for ${duration(uptime)} · ${daemon.runner} runner`],
      [
        "Active triggers",
        count(daemon.active_triggers),
        [paused, ` · ${count(daemon.disabled_triggers)} disabled`],
      ],
      [
        "Running",
        count(daemon.running),
        [runsLink("queued", daemon.queued, "queued"), ` · ${plural(daemon.workers, "worker")}${daemon.cluster ? " here" : ""}`],
      ],
      [
        "Runs in all",
        count(daemon.total_executions),
        [
          runsLink(FAILURES.join(), daemon.total_failures, "failed"),
          " · ",
          runsLink("skipped", daemon.total_skipped, "skipped"),
        ],
      ],
      ["Cost today", dollars(daemon.cost_today_usd), `${dollars(daemon.cost_usd)} in all`],
    ),
    problems("failed", "config error", daemon.errors),
    problems("warning", "config warning", daemon.warnings),
    clusterNotices(daemon.cluster),
    daemon.starving.map(starvation),
    overdueNotice(daemon.overdue),
    daemon.outbox.filter((backlog) => backlog.stuck).map(stuck),
  ];
}

function starvation({ trigger, holds, agent, starved }) {
  const what = agent ? `${plural(holds, "slot")} of the agent ${agent}` : plural(holds, "worker");
  return notice("warning", [link(triggerHref(trigger), trigger), ` holds ${what}`], `${starved.join(", ")} must wait.`);
}

function stuck({ destination, kind, waiting, error }) {
  return notice("warning", `${plural(waiting, "call")} stuck in the outbox: ${destination}, ${kind}`, error);
}

function problems(kind, noun, all) {
  if (!all.length) return null;
  const item = ({ file, line, slug, message }) =>
    h(
      "li",
      null,
      code(line ? `${file}:${line}` : file),
      " ",
      slug && h("b", null, `${slug}: `),
      prose(message),
    );
  const more = all.length - MOST_PROBLEMS;
  return notice(
    kind,
    plural(all.length, noun),
    h("ul", null, all.slice(0, MOST_PROBLEMS).map(item)),
    more > 0 && prose(`And ${count(more)} more, which \`triggerctl check\` lists.`),
  );
}

const below = (content, title) => h("div", { class: "below", title }, content);

function triggerTable(triggers, refresh) {
  const actions = h("span", { class: "unseen" }, "Actions");
  const columns = {
    name: "Trigger",
    when: "Fires",
    next: "Next",
    recent: "Recent",
    last: "Last run",
    actions,
  };
  const cells = (trigger) => {
    const { slug, name, status_reason: reason, description, next_run_at: next, last_status: last } = trigger;
    const title = h("a", { href: triggerHref(slug), class: "row-link" }, name);
    return {
      name: [
        h("div", { class: "titled" }, title, triggerBadges(trigger)),
        reason
          ? below(status("warning", prose(sentence(reason))), reason)
          : below(description ?? (name !== slug && slug), description),
      ],
      when: h("span", { title: schedule(trigger) }, schedule(trigger)),
      next: next ? [time(next, countdown), below(dayAndTime(next))] : nothing,
      recent: strip(trigger.recent),
      last: last ? [status(last), below(trigger.last_run_at && time(trigger.last_run_at))] : nothing,
      actions: h("div", null, triggerButtons(trigger, refresh)),
    };
  };
  return table("triggers", columns, triggers, (trigger) => trigger.slug, cells);
}

function connections(all) {
  const columns = {
    name: "Connection",
    state: "State",
    counts: "Events since the start",
    last: "Last event",
  };
  const cells = ({ name, type, url, degraded, last_error, seen, matched, rejected, recovered, last_event_at }) => ({
    name: [h("b", null, name), below(`${type} · ${url}`, url)],
    state: [
      degraded ? status("warning", "Degraded") : status("completed", "Ready"),
      last_error && below(prose(last_error)),
    ],
    counts: [
      `${count(seen)} seen · ${count(matched)} matched · ${count(rejected)} rejected`,
      recovered > 0 && below(`${count(recovered)} recovered`),
    ],
    last: time(last_event_at),
  });
  return panel(
    "Connections",
    null,
    table("connections", columns, all, (connection) => connection.name, cells),
  );
}
