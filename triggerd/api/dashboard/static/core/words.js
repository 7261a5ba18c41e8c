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
  post_deploy: "Deploy",
  row: "Row",
  invoke: "Invoke",
  chain: "Chain",
  replay: "Replay",
};

/** Why a run was skipped, and what governs that. */
export const SKIP_REASONS = {
  previous_run_active: ["an earlier run was still active", "The keys overlap and concurrency_limit decide this."],
  paused: ["the trigger was paused or disabled", "A replay runs it all the same."],
  missed: ["the daemon was down or asleep", "The keys catch_up and catch_up_window decide which slots still run."],
  filtered: ["the filter did not match", "A replay passes by the filter."],
  superseded: ["a newer fire took its place", "The keys debounce and overlap decide this."],
  cooldown: ["it came during the cooldown", "A replay passes by the cooldown."],
  gate: ["the gate said no", "The gate's command exited with 1. A replay passes by the gate."],
  budget: ["the day's budget was used up", "The keys max_runs_per_day and max_cost_per_day set the budget."],
  max_runs: ["the trigger has had all its runs", "Raise max_runs to let it fire again."],
  depth: ["the chain of runs grew too deep", "Look for triggers that fire each other in a circle."],
  queue_full: ["the trigger's queue was full", "The settings max_queued and max_queued_bytes bound it."],
};

export const FAILURES = ["failed", "timed_out", "interrupted"];

export const hasEnded = (run) => run.status !== "queued" && run.status !== "running";
