# Prometheus alert rules, for workers scraped as the job `clinicwatch`. docs/reference/problems.md explains
# each kind. Every worker reports the whole deployment's problems, hence the `max`.
groups:
  - name: clinicwatch
    rules:
      - alert: ClinicwatchDown
        expr: absent(up{job="clinicwatch"} == 1)
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: No clinicwatch worker answers, so no visit is being checked.

      - alert: ClinicwatchNotChecking
        expr: max by (job, kind) (clinicwatch_problem{kind=~"audit_unreadable|unattended|stalled|open_transaction|refused|visits_lost|compacted_visits|feed_silent|alerts_unsent"}) == 1
        for: 30s # a worker that is starting reports `unattended` for a moment
        labels:
          severity: critical
        annotations:
          summary: "Visits are going unchecked, or alerts unheard: {{ $labels.kind }}."
          description: "`clinicwatch status` says what is wrong and what to do."

      - alert: ClinicwatchDegraded
        expr: max by (job, kind) (clinicwatch_problem{kind!~"audit_unreadable|unattended|stalled|open_transaction|refused|visits_lost|compacted_visits|feed_silent|alerts_unsent"}) == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The feed needs attention: {{ $labels.kind }}."
          description: "`clinicwatch status` says what is wrong and what to do."

      - alert: ClinicwatchGatewayDown
        expr: up{job="clinicwatch-gateway"} == 0 or clinicwatch_gateway_ready == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The gateway {{ $labels.instance }} takes no results; its senders must hold them."
