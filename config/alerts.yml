# Example Prometheus rules. They assume a scrape job called "triggerd". Tune the thresholds to your jobs.
groups:
  - name: triggerd
    rules:
      - alert: TriggerdDown
        expr: up{job="triggerd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "triggerd does not answer. See `systemctl status triggerd`."

      - alert: TriggerdCannotStore
        expr: triggerd_store_failing > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Deliveries are refused because the database cannot be written. Check the disk."

      - alert: TriggerdQueueFull
        # The series starts with the first refusal, and increase() alone would not see that one.
        expr: |
          increase(triggerd_skips_total{reason="queue_full"}[15m]) > 0
          or (triggerd_skips_total{reason="queue_full"} unless triggerd_skips_total offset 15m)
          and on (job, instance) up offset 15m == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.trigger }} refuses fires because its queue is full."

      - alert: TriggerdNoRunner
        expr: triggerd_runner_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No runner takes new runs, so they wait. See `triggerctl doctor`."

      - alert: TriggerdConfigErrors
        expr: triggerd_config_errors > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Some config entries did not load. `triggerctl status` lists them."

      - alert: TriggerdRunsFailing
        expr: |
          sum without (status) (increase(triggerd_runs_total{status=~"failed|timed_out|interrupted"}[1h])) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.trigger }} keeps failing. See `triggerctl logs {{ $labels.trigger }}`."

      # Copy this for each job that must not stop, with a little more than its period.
      - alert: TriggerdNoRecentSuccess
        expr: time() - triggerd_last_success_timestamp_seconds{trigger="backup"} > 26 * 3600
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.trigger }} has not completed for over a day."

      - alert: TriggerdPaused
        expr: triggerd_paused > 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.trigger }} is still paused. `triggerctl show {{ $labels.trigger }}` says why."

      - alert: TriggerdBacklog
        expr: triggerd_queued_runs > 100
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Runs of {{ $labels.trigger }} pile up. Raise `workers` or its concurrency_limit."

      - alert: TriggerdRunsWaiting
        expr: histogram_quantile(0.9, rate(triggerd_queue_wait_seconds_bucket[30m])) > 60
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Runs of {{ $labels.trigger }} wait long to start. Are all workers busy?"

      - alert: TriggerdSchedulesLate
        expr: histogram_quantile(0.9, rate(triggerd_schedule_lateness_seconds_bucket[30m])) > 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Slots of {{ $labels.trigger }} are queued late. Is the host or its disk overloaded?"

      - alert: TriggerdRejectingDeliveries
        expr: increase(triggerd_rejections_total[15m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "Deliveries to {{ $labels.trigger }}{{ $labels.connection }} are rejected: {{ $labels.reason }}."

      - alert: TriggerdConnectionDegraded
        expr: triggerd_connection_degraded > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The connection {{ $labels.connection }} has trouble. See `triggerctl doctor`."

      - alert: TriggerdBrokerDown
        expr: triggerd_broker_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon cannot use its broker, so pools' runs wait. See `triggerctl doctor`."

      - alert: TriggerdPoolWithoutWorker
        expr: triggerd_pool_workers == 0 and triggerd_pool_queued_runs > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The pool {{ $labels.pool }} has runs in line and no worker. See `triggerctl workers`."

      - alert: TriggerdOverdue
        expr: triggerd_overdue > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.trigger }} has had no success for longer than its expect_every."

      - alert: TriggerdNotifierFailing
        expr: triggerd_notifier_failing > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The notifier {{ $labels.notifier }} cannot send. See `triggerctl doctor`."

      - alert: TriggerdSpending
        expr: sum(increase(triggerd_cost_usd_total[1d])) > 50
        labels: {severity: warning}
        annotations:
          summary: "Agents cost more than 50 USD in the last day."
