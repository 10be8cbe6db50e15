# For `promtool test rules`. A sample a minute; each fault has a healthy twin that must stay quiet.
rule_files: [../../helm/doorward/alerts.yaml]
tests:
  - name: one replica down is no alert, and both are
    interval: 1m
    input_series:
      - {series: 'up{job="doorward", instance="a"}', values: 0x20}
      - {series: 'up{job="doorward", instance="b"}', values: 1x10 0x9}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 10m, exp_samples: []}
      - expr: ALERTS
        eval_time: 14m
        exp_samples:
          - {value: 1, labels: 'ALERTS{alertname="DoorwardDown", alertstate="firing", severity="critical"}'}

  - name: faults that begin after half an hour
    interval: 1m
    input_series:
      - {series: 'up{job="doorward"}', values: 1x60}
      - {series: 'doorward_calls_total{job="doorward", endpoint="bad", outcome="allowed"}', values: 0+90x60}
      - {series: 'doorward_calls_total{job="doorward", endpoint="bad", outcome="failed"}', values: 0x30 10+10x29}
      # A flood of refusals must neither hide failures nor count as them.
      - {series: 'doorward_calls_total{job="doorward", endpoint="bad", outcome="refused"}', values: 0+9000x60}
      - {series: 'doorward_calls_total{job="doorward", endpoint="good", outcome="allowed"}', values: 0+99x60}
      - {series: 'doorward_calls_total{job="doorward", endpoint="good", outcome="failed"}', values: 0+1x60}
      - {series: 'doorward_key_fetches_total{job="doorward", provider="bad", outcome="ok"}', values: 0+1x30 30x29}
      - {series: 'doorward_key_fetches_total{job="doorward", provider="bad", outcome="error"}', values: 0x30 1+1x29}
      - {series: 'doorward_key_fetches_total{job="doorward", provider="flaky", outcome="ok"}', values: 0+1x60}
      - {series: 'doorward_key_fetches_total{job="doorward", provider="flaky", outcome="error"}', values: 0+1x60}
      - {series: 'doorward_key_age_seconds{job="doorward", provider="bad"}', values: 12000+60x60}
      - {series: 'doorward_key_age_seconds{job="doorward", provider="flaky"}', values: 600x60}
      # The alert lasts as long as the fault does.
      - {series: 'doorward_config_last_reload_successful{job="doorward", instance="bad"}', values: 1x30 0x29}
      - {series: 'doorward_config_last_reload_successful{job="doorward", instance="mended"}', values: 1x50 0x4 1x4}
      - {series: 'doorward_ready{job="doorward", instance="bad"}', values: 1x30 0x29}
      - {series: 'doorward_ready{job="doorward", instance="draining"}', values: 1x59 0}
      - {series: 'doorward_backend_up{job="doorward", endpoint="bad", backend="wiki"}', values: 1x30 0x29}
      - {series: 'doorward_backend_up{job="doorward", endpoint="good", backend="wiki"}', values: 1x57 0x2}
      - {series: 'doorward_idle_rules{job="doorward", endpoint="bad"}', values: 0x30 2x29}
      - {series: 'doorward_idle_rules{job="doorward", endpoint="good"}', values: 0x55 1x4}
      - {series: 'doorward_lock_drift{job="doorward", endpoint="bad"}', values: 0x30 1x29}
      - {series: 'doorward_lock_drift{job="doorward", endpoint="good"}', values: 0x55 1x4}
      - {series: 'doorward_redis_up{job="doorward", instance="bad"}', values: 1x30 0x29}
      - {series: 'doorward_redis_up{job="doorward", instance="blip"}', values: 1x57 0x2}
      - {series: 'doorward_log_lines_dropped_total{job="doorward", log="log"}', values: 0+5x60}
      - {series: 'doorward_log_lines_dropped_total{job="doorward", log="audit"}', values: 0x50 7x9}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 30m, exp_samples: []}
      - expr: count by (alertname, endpoint, provider, instance) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - {value: 1, labels: '{alertname="DoorwardCallsFailing", endpoint="bad"}'}
          - {value: 1, labels: '{alertname="DoorwardKeyFetchFailing", provider="bad"}'}
          - {value: 1, labels: '{alertname="DoorwardKeysNearlyStale", provider="bad"}'}
          - {value: 1, labels: '{alertname="DoorwardReloadFailed", instance="bad"}'}
          - {value: 1, labels: '{alertname="DoorwardNotReady", instance="bad"}'}
          - {value: 1, labels: '{alertname="DoorwardBackendDown", endpoint="bad"}'}
          - {value: 1, labels: '{alertname="DoorwardIdleRules", endpoint="bad"}'}
          - {value: 1, labels: '{alertname="DoorwardLockDrift", endpoint="bad"}'}
          - {value: 1, labels: '{alertname="DoorwardLimitingAlone", instance="bad"}'}
          - {value: 1, labels: '{alertname="DoorwardAuditLinesDropped"}'}

  - name: refusals surge against the hour before, and a steady or a small number does not
    interval: 1m
    input_series:
      - {series: 'up{job="doorward"}', values: 1x100}
      - {series: 'doorward_refusals_total{job="doorward", endpoint="surge"}', values: 0+30x90 3300+600x9}
      - {series: 'doorward_refusals_total{job="doorward", endpoint="first"}', values: _x91 600+600x9}
      - {series: 'doorward_refusals_total{job="doorward", endpoint="steady"}', values: 0+600x100}
      - {series: 'doorward_refusals_total{job="doorward", endpoint="small"}', values: 0x90 30+30x9}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 90m, exp_samples: []}
      - expr: count by (alertname, endpoint) (ALERTS{alertstate="firing"})
        eval_time: 100m
        exp_samples:
          - {value: 1, labels: '{alertname="DoorwardRefusalsSurging", endpoint="surge"}'}
          - {value: 1, labels: '{alertname="DoorwardRefusalsSurging", endpoint="first"}'}

  - name: a config that is on its way is no alert, and one that never arrives is
    interval: 1m
    input_series:
      - {series: 'up{job="doorward"}', values: 1x40}
      - {series: 'doorward_config_info{job="doorward", instance="a", hash="first"}', values: 1x5 stale}
      - {series: 'doorward_config_info{job="doorward", instance="b", hash="first"}', values: 1x7 stale}
      - {series: 'doorward_config_info{job="doorward", instance="a", hash="second"}', values: _x6 1x14 stale}
      - {series: 'doorward_config_info{job="doorward", instance="b", hash="second"}', values: _x8 1x32}
      - {series: 'doorward_config_info{job="doorward", instance="a", hash="third"}', values: _x21 1x19}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 7m, exp_samples: []}
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {value: 1, labels: '{alertname="DoorwardConfigsDiffer"}'}
