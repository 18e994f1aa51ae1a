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
        expr: max by (job, kind) (clinicwatch_problem{kind=~"audit_unreadable|unattended|stalled|schema_registry|open_transaction|refused|visits_lost|compacted_visits|feed_silent|alerts_unsent|undelivered"}) == 1
        for: 30s # a worker that is starting reports `unattended` for a moment
        labels:
          severity: critical
        annotations:
          summary: "Visits are going unchecked, or alerts unheard: {{ $labels.kind }}."
          description: "`clinicwatch status` says what is wrong and what to do."

      - alert: ClinicwatchDegraded
        expr: max by (job, kind) (clinicwatch_problem{kind!~"audit_unreadable|unattended|stalled|schema_registry|open_transaction|refused|visits_lost|compacted_visits|feed_silent|alerts_unsent|undelivered"}) == 1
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

      - alert: ClinicwatchSpoolWaiting
        expr: clinicwatch_gateway_spool_age_seconds > 60
        labels:
          severity: critical
        annotations:
          summary: "Results have waited unchecked in the spool of {{ $labels.instance }} for {{ $value | humanizeDuration }}."
          description: The gateway's log says why Kafka does not take them.

      - alert: ClinicwatchSpoolFilling
        expr: clinicwatch_gateway_spool_bytes / (clinicwatch_gateway_spool_limit_bytes > 0) > 0.5
        labels:
          severity: warning
        annotations:
          summary: "The spool of {{ $labels.instance }} is {{ $value | humanizePercentage }} full."
          description: When it is full, senders are told to try again, and some never do.

      - alert: ClinicwatchKafkaRefuses
        expr: clinicwatch_gateway_spool_refused_records > 0 or increase(clinicwatch_gateway_kafka_refusals_total[15m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "Kafka has refused results from the gateway {{ $labels.instance }}, so they are unchecked."
          description: The gateway's log names the topic's setting. Change it, and restart the gateway.

      # The problem `undelivered` covers the routes. This also notices the loss of a spare process.
      - alert: ClinicwatchNotifyDown
        expr: up{job="clinicwatch-notify"} == 0 or clinicwatch_notify_ready == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The notify process {{ $labels.instance }} is sending no alerts."
