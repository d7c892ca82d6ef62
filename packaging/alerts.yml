# Prometheus alerts for sapor. Name this file under `rule_files`, and scrape sapor's [metrics] in a job named "sapor".
groups:
  - name: sapor
    rules:
      - alert: SaporLinkDown
        expr: max without (state) (sapor_link_state{state=~"down|failing"}) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.link }} is down"

      - alert: SaporLinkFlapping
        expr: increase(sapor_link_failures_total[1h]) > 3.5
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.link }} has failed four times or more in an hour"

      - alert: SaporQuotaLow
        expr: 0.75 <= sapor_link_used_bytes / sapor_link_quota_bytes < 0.95
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.link }} has used {{ $value | humanizePercentage }} of its quota"

      - alert: SaporQuotaNearlySpent
        expr: sapor_link_used_bytes / sapor_link_quota_bytes >= 0.95
        labels: {severity: critical}
        annotations:
          summary: "Link {{ $labels.link }} has used {{ $value | humanizePercentage }} of its quota"

      # The forecast for a hard quota stops at that quota.
      - alert: SaporQuotaWillRunOut
        expr: sapor_link_forecast_bytes >= sapor_link_quota_bytes and sapor_link_used_bytes < sapor_link_quota_bytes
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.link }} is expected to spend its quota before the reset day"

      - alert: SaporGone
        expr: up{job="sapor"} == 0 or absent(up{job="sapor"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "sapor does not answer"

      - alert: SaporStateFailing
        expr: sapor_state_file_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "sapor cannot write its state, so a restart would forget what links have used"

      - alert: SaporHistoryFailing
        expr: sapor_history_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "sapor cannot write its history"
