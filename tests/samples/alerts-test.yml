# For `promtool test rules`. Each story has a link that should alert, and one that should not.
rule_files: [../../packaging/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'sapor_link_state{link="fibre",state="down"}', values: 0 1 1 0 0}
      - {series: 'sapor_link_state{link="fibre",state="failing"}', values: 0 0 0 1 0}
      - {series: 'sapor_link_state{link="lte",state="down"}', values: 0 0 0 1 0}
      - {series: 'sapor_link_state{link="lte",state="up"}', values: 1 1 1 0 1}
      - {series: 'sapor_link_failures_total{link="fibre"}', values: 0x60 1 2 0 1 2}
      - {series: 'sapor_link_failures_total{link="lte"}', values: 9x60 10 11 12 12 12}
      - {series: 'up{job="sapor",instance="router"}', values: 1 0 1 0 0 0 1x5}
      - {series: sapor_state_file_failing, values: 0 1x11}
      - {series: sapor_history_failing, values: 0 0 1x11}
    alert_rule_test:
      - eval_time: 3m
        alertname: SaporLinkDown
        exp_alerts:
          - {exp_labels: {link: fibre, severity: warning}, exp_annotations: {summary: Link fibre is down}}
      - {eval_time: 4m, alertname: SaporLinkDown}
      - eval_time: 65m
        alertname: SaporLinkFlapping
        exp_alerts:
          - exp_labels: {link: fibre, severity: warning}
            exp_annotations: {summary: Link fibre has failed four times or more in an hour}
      - {eval_time: 4m, alertname: SaporGone}
      - eval_time: 5m
        alertname: SaporGone
        exp_alerts:
          - {exp_labels: {job: sapor, instance: router, severity: critical}, exp_annotations: {summary: sapor does not answer}}
      - eval_time: 30m
        alertname: SaporGone
        exp_alerts:
          - {exp_labels: {job: sapor, severity: critical}, exp_annotations: {summary: sapor does not answer}}
      - {eval_time: 11m, alertname: SaporHistoryFailing}
      - eval_time: 12m
        alertname: SaporHistoryFailing
        exp_alerts:
          - {exp_labels: {severity: warning}, exp_annotations: {summary: sapor cannot write its history}}
      - {eval_time: 10m, alertname: SaporStateFailing}
      - eval_time: 11m
        alertname: SaporStateFailing
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "sapor cannot write its state, so a restart would forget what links have used"}

  - interval: 1m
    input_series:
      - {series: 'sapor_link_used_bytes{link="fibre"}', values: 999x400}
      - {series: 'sapor_link_forecast_bytes{link="fibre"}', values: 9999x400}
      - {series: 'sapor_link_used_bytes{link="lte"}', values: 74 75 95x360 100}
      - {series: 'sapor_link_forecast_bytes{link="lte"}', values: 99 100x400}
      - {series: 'sapor_link_quota_bytes{link="lte"}', values: 100x400}
    alert_rule_test:
      - {eval_time: 0m, alertname: SaporQuotaLow}
      - eval_time: 1m
        alertname: SaporQuotaLow
        exp_alerts:
          - {exp_labels: {link: lte, severity: warning}, exp_annotations: {summary: Link lte has used 75% of its quota}}
      - {eval_time: 1m, alertname: SaporQuotaNearlySpent}
      - {eval_time: 2m, alertname: SaporQuotaLow}
      - eval_time: 2m
        alertname: SaporQuotaNearlySpent
        exp_alerts:
          - {exp_labels: {link: lte, severity: critical}, exp_annotations: {summary: Link lte has used 95% of its quota}}
      - {eval_time: 360m, alertname: SaporQuotaWillRunOut}
      - eval_time: 361m
        alertname: SaporQuotaWillRunOut
        exp_alerts:
          - exp_labels: {link: lte, severity: warning}
            exp_annotations: {summary: Link lte is expected to spend its quota before the reset day}
      - {eval_time: 363m, alertname: SaporQuotaWillRunOut}
