// The API's vocabulary, as people say it.

export const STATUSES = {
  completed: "Completed",
  failed: "Failed",
  timed_out: "Timed out",
  interrupted: "Interrupted",
  cancelled: "Cancelled",
  skipped: "Skipped",
  running: "Running",
  queued: "Queued",
};

export const TRIGGER_STATUSES = {
  active: "Active",
  paused: "Paused",
  disabled: "Disabled",
  finished: "Finished",
  deleted: "Deleted",
};

export const SOURCES = {
  cron: "Cron",
  interval: "Interval",
  once: "Once",
  webhook: "Webhook",
  manual: "Manual",
  slack: "Slack",
  github: "GitHub",
  post_deploy: "Deploy",
  row: "Row",
  invoke: "Invoke",
  chain: "Chain",
  replay: "Replay",
};

/** Why a run was skipped, and what governs that. */
export const SKIP_REASONS = {
  previous_run_active: ["to avoid an overlap", "`overlap` and `concurrency_limit` decide this."],
  paused: ["during a pause", "A replay runs it all the same."],
  missed: ["while the daemon was away", "`catch_up` and `catch_up_window` decide which slots still run."],
  filtered: ["by the filter", "A replay ignores the filter."],
  superseded: ["for a newer fire", "`debounce` and `overlap` decide this."],
  cooldown: ["during the cooldown", "A replay ignores the cooldown."],
  gate: ["by the gate", "A replay ignores the gate."],
  budget: ["over the day's budget", "`max_runs_per_day` and `max_cost_per_day` set the budget."],
  max_runs: ["after the trigger's last run", "Raise `max_runs` to let it fire again."],
  depth: ["too deep in a chain", "Look for triggers that fire each other in a circle."],
  rejected: ["on a person's word", "A replay runs it all the same."],
  expired: ["with nobody's approval", "`approval_timeout` sets how long a run waits. A replay runs it all the same."],
  queue_full: ["by a full queue", "`max_queued` and `max_queued_bytes` bound the queue."],
};

/** What a queued run waits for, and what governs that. */
export const WAITS = {
  worker: ["a worker", "It starts when the daemon has room. `workers` sets how many run at once."],
  runner: ["a runner", "None takes runs now. `triggerctl doctor` says what to do."],
  limit: ["room under a limit", "The trigger's or its agent's `concurrency_limit` is reached."],
  debounce: ["quiet", "`debounce` holds it, and a newer fire would take its place."],
  delay: ["its delay", "`delay` holds it."],
  retry: ["a retry", "`retries` and `retry_delay` decide this."],
  paused: ["its trigger", "That is paused, is disabled or does not load."],
  approval: ["approval", "It is skipped if nobody decides within `approval_timeout`."],
  rate_limit: ["its provider's limit", "This uses no retry. It fails after `limit_wait`."],
  conversation: ["an earlier run of its conversation", "They go one at a time, in order."],
};

export const waitOf = (run) => `Waiting for ${WAITS[run.waiting_for]?.[0] ?? run.waiting_for}`;

export const FAILURES = ["failed", "timed_out", "interrupted"];

export const hasEnded = (run) => run.status !== "queued" && run.status !== "running";

export const lacksRunner = ({ runner, runners }) =>
  runner === "separate" && !runners.some(({ state }) => state === "ready" || state === "upgrading");
