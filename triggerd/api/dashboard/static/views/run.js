import { get } from "../core/api.js";
import { h, memo } from "../core/dom.js";
import { bytes, count, countdown, dollars, duration, exactTime, sentence, shorten, took } from "../core/format.js";
import { href, runHref, triggerHref } from "../core/route.js";
import { may } from "../core/role.js";
import { hasEnded, SKIP_REASONS, SOURCES, waitOf, WAITS } from "../core/words.js";
import { cancel, replay } from "../parts/actions.js";
import { decisionButtons, whatWouldRun } from "../parts/approvals.js";
import { button, code, crumbs, facts, heading, link, notice, panel, prose, time } from "../parts/layout.js";
import { Log } from "../parts/log.js";
import { runTable } from "../parts/run-list.js";
import { badge, status, warnings } from "../parts/status.js";
import { asText, textBlock, textPanel } from "../parts/text.js";
import { Thread } from "../parts/thread.js";

const MOST_CHILDREN = 100; // as many as the API sends

export function run(page, id) {
  let log = null;
  const thread = new Thread(page);
  const texts = memo(textPanels);
  const stepList = memo(steps);
  return {
    title: `Run #${id}`,
    section: "Runs",
    async load(signal) {
      const { run } = await get(`runs/${id}`, {}, signal);
      return { ...run, thread: await thread.load(run, signal) };
    },
    changedBy(event, run) {
      const isRelative = [run, ...run.children].some((each) => each.id === event.run_id);
      if (run.thread && event.trigger === run.trigger && event.type !== "run.step") return true;
      // An event does not name a new child's parent.
      return isRelative || (event.type === "trigger.fired" && ["invoke", "chain"].includes(event.source));
    },
    render(run) {
      // Not before it starts, so that a run that waits for hours holds no connection.
      if (run.attempts.length) log ??= new Log(run, page);
      const main = [whatWouldRun(run), thread.render(run, run.thread), log?.render(run), stepList(run), children(run), texts(run)];
      const side = [details(run), attempts(run)];
      return [
        head(run, page.refresh),
        outcome(run),
        warnings(run.warnings),
        h("div", { class: "split" }, h("div", { class: "stack" }, main), h("div", { class: "stack" }, side)),
      ];
    },
  };
}

function head(run, refresh) {
  return h(
    "header",
    { class: "head" },
    h(
      "div",
      null,
      crumbs(link(href("/runs"), "Runs"), link(triggerHref(run.trigger), run.trigger)),
      h(
        "div",
        { class: "titled" },
        heading(`Run #${run.id}`),
        h("span", { role: "status" }, badge(run.status)),
      ),
    ),
    may("operate") &&
      h(
        "div",
        { class: "tools" },
        buttons(run, refresh),
      ),
  );
}

function buttons(run, refresh) {
  if (hasEnded(run)) return button("Replay", "replay", () => replay(run));
  if (run.waiting_for === "approval") return decisionButtons(run, refresh);
  return button("Cancel", "cancelled", () => cancel(run, refresh));
}

function outcome(run) {
  const summary = run.summary && shorten(run.summary, 5000);
  if (run.status === "skipped") {
    const [why, advice] = SKIP_REASONS[run.reason] ?? [`(${run.reason})`];
    const hint = advice && h("span", { class: "muted" }, prose(advice));
    return notice("skipped", `Skipped ${why}`, summary && sentence(summary), hint);
  }
  if (run.status === "queued") {
    const asks = run.waiting_for === "approval";
    const what = asks ? "It expires" : `${run.attempt > 1 ? `Attempt ${run.attempt}` : "It"} is due`;
    return notice(
      "queued",
      waitOf(run),
      run.not_before && `${what} ${countdown(run.not_before)}, at ${exactTime(run.not_before)}.`,
      summary && (asks ? sentence(summary) : `The last try ended with: ${summary}`),
      h("span", { class: "muted" }, prose(WAITS[run.waiting_for]?.[1] ?? "")),
    );
  }
  return hasEnded(run) && summary && notice(run.status, h("span", { class: "summary-text" }, summary));
}

function details(run) {
  const at = (instant) => instant && time(instant, exactTime);
  const pairs = [
    ["Trigger", link(triggerHref(run.trigger), run.trigger)],
    ["Source", SOURCES[run.source]],
    ["Fired by", run.actor],
    ["Caller", run.caller],
    ["Cancelled by", run.cancelled_by],
    [run.reason === "rejected" ? "Rejected by" : "Approved by", run.decided_by],
    ["Parent", run.parent_id && link(runHref(run.parent_id), `#${run.parent_id}`)],
    ["Agent", run.agent],
    ["Worker", run.worker && `${run.worker}, in the pool ${run.pool}`],
    ["Reason", run.reason && code(run.reason)],
    ["Slot", at(run.scheduled_at)],
    ["Fired", at(run.created_at)],
    ["Started", at(run.started_at)],
    ["Ended", run.started_at && at(run.finished_at)],
    ["Took", took(run)],
    ["Peak memory", run.peak_memory != null && bytes(run.peak_memory)],
    ["CPU time", run.cpu_seconds != null && duration(run.cpu_seconds)],
    ["Exit code", run.exit_code],
    ["Cost", run.cost_usd != null && dollars(run.cost_usd)],
    ["Tokens", run.tokens != null && count(run.tokens)],
    ["Session", run.session_id && code(run.session_id)],
    ["Branch", run.branch && code(run.branch)],
    ["Pull request", run.pull_request_url && link(run.pull_request_url, run.pull_request_url)],
  ];
  return panel("Details", null, facts(pairs));
}

function attempts(run) {
  if (run.attempt < 2 && run.attempts.length < 2) return null;
  const item = (attempt) =>
    h(
      "li",
      null,
      h(
        "div",
        null,
        h("b", null, attempt.attempt),
        status(attempt.status),
        h("span", { class: "muted" }, took(attempt)),
      ),
      attempt.summary && h("p", null, shorten(attempt.summary, 300)),
    );
  return panel("Attempts", null, h("ol", { class: "attempts" }, run.attempts.map(item)));
}

function steps(run) {
  if (!run.steps.length) return null;
  const began = new Map(run.attempts.map((attempt) => [attempt.attempt, Date.parse(attempt.started_at)]));
  const brief = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  const item = ({ name, attempt, at, data }) => {
    const gist = Object.entries(data).map(([key, value]) => `${key}: ${shorten(brief(value), 120)}`);
    const offset = began.has(attempt)
      ? `+${duration((Date.parse(at) - began.get(attempt)) / 1000)}`
      : exactTime(at);
    const summary = h(
      "summary",
      null,
      h("b", null, name),
      h("span", { class: "gist" }, shorten(gist.join(" · "), 300)),
      h("span", { class: "muted" }, run.attempt > 1 && `attempt ${attempt} · `, offset),
    );
    return h("li", null, h("details", null, summary, textBlock(asText(data))));
  };
  return panel(
    "Steps",
    h("span", { class: "muted" }, count(run.steps.length)),
    h("ol", { class: "steps" }, run.steps.map(item)),
  );
}

function children(run) {
  if (!run.children.length) return null;
  const note =
    run.children.length >= MOST_CHILDREN && h("span", { class: "muted" }, `the first ${MOST_CHILDREN}`);
  return panel("Children", note, runTable(run.children, { withTrigger: true }));
}

function textPanels({ id, prompt, input, output }) {
  const stem = `run-${id}`;
  return [
    textPanel("Prompt", prompt, stem),
    textPanel("Input", input, stem),
    textPanel("Output", output, stem),
  ];
}
