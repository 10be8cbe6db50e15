# A plain Prometheus rule file, for a scrape job named "doorward". The chart's PrometheusRule holds
# the same rules with that selector narrowed to the release.
groups:
  - name: doorward
    rules:
      - alert: DoorwardDown
        expr: absent(up{job="doorward"} == 1)
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: No replica of Doorward answers scrapes.

      - alert: DoorwardNotReady
        expr: doorward_ready{job="doorward"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: A replica is not ready, so it gets no calls. Most often no provider's keys can be read. The log says why.

      - alert: DoorwardBackendDown
        expr: min by (namespace, job, endpoint, backend) (doorward_backend_up{job="doorward"}) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The backend {{ $labels.backend }} of {{ $labels.endpoint }} does not answer.

      # Each sign-in begins with a refusal, so some are normal. The hour before says how many.
      - alert: DoorwardRefusalsSurging
        expr: |
          sum by (namespace, job, endpoint) (rate(doorward_refusals_total{job="doorward"}[5m])) > 1
            unless sum by (namespace, job, endpoint) (rate(doorward_refusals_total{job="doorward"}[5m]))
              <= 5 * sum by (namespace, job, endpoint) (rate(doorward_refusals_total{job="doorward"}[1h] offset 15m))
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Refusals at {{ $labels.endpoint }} are over five times the usual rate. The audit log gives their reasons.

      - alert: DoorwardCallsFailing
        expr: |
          sum by (namespace, job, endpoint) (rate(doorward_calls_total{job="doorward", outcome="failed"}[5m]))
            / sum by (namespace, job, endpoint) (rate(doorward_calls_total{job="doorward", outcome=~"allowed|failed"}[5m]))
            > 0.05
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Over 5% of permitted calls to {{ $labels.endpoint }} fail. Check its upstream and handlers.

      - alert: DoorwardKeyFetchFailing
        expr: |
          increase(doorward_key_fetches_total{job="doorward", outcome="error"}[15m]) > 0
            unless ignoring (outcome) increase(doorward_key_fetches_total{job="doorward", outcome="ok"}[15m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The keys of {{ $labels.provider }} cannot be fetched. Tokens signed by a new key are refused.

      # Two hours before the default keys_max_stale.
      - alert: DoorwardKeysNearlyStale
        expr: doorward_key_age_seconds{job="doorward"} > 4 * 3600
        labels:
          severity: critical
        annotations:
          summary: The keys of {{ $labels.provider }} are over 4 hours old. At keys_max_stale its callers get 503.

      - alert: DoorwardReloadFailed
        expr: doorward_config_last_reload_successful{job="doorward"} == 0
        labels:
          severity: warning
        annotations:
          summary: A new config was refused and the old one kept. The replica may not survive a restart. The log says why.

      - alert: DoorwardConfigsDiffer
        expr: count by (namespace, job) (count by (namespace, job, hash) (doorward_config_info{job="doorward"})) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The replicas run different configs, so a rule or a revocation may hold on only some of them.

      - alert: DoorwardIdleRules
        expr: max by (namespace, job, endpoint) (doorward_idle_rules{job="doorward"}) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: A rule of {{ $labels.endpoint }} matches nothing, so a renamed tool may be unguarded. The log names it.

      - alert: DoorwardLockDrift
        expr: max by (namespace, job, endpoint) (doorward_lock_drift{job="doorward"}) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The tools of {{ $labels.endpoint }} differ from its lock. `doorward lock --check` shows how.

      - alert: DoorwardLimitingAlone
        expr: doorward_redis_up{job="doorward"} == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Redis is unreachable, so each replica applies the rate limits alone.

      - alert: DoorwardAuditLinesDropped
        expr: increase(doorward_log_lines_dropped_total{job="doorward", log="audit"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Audit lines were dropped because stdout is read too slowly.
