# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - name: each problem alerts once, however many workers report it
    interval: 1m
    input_series:
      - { series: 'up{job="clinicwatch", instance="a"}', values: 1+0x20 }
      - { series: 'up{job="clinicwatch", instance="b"}', values: 0+0x20 }
      - { series: 'clinicwatch_problem{job="clinicwatch", instance="a", kind="refused"}', values: 0 0 1+0x18 }
      - { series: 'clinicwatch_problem{job="clinicwatch", instance="c", kind="refused"}', values: 0 0 1+0x18 }
      - { series: 'clinicwatch_problem{job="clinicwatch", instance="a", kind="unkeyed"}', values: 0 0 1+0x18 }
      - { series: 'clinicwatch_problem{job="clinicwatch", instance="a", kind="stalled"}', values: 0+0x20 }
    alert_rule_test:
      - { eval_time: 10m, alertname: ClinicwatchDown }
      - { eval_time: 1m, alertname: ClinicwatchNotChecking }
      - eval_time: 3m
        alertname: ClinicwatchNotChecking
        exp_alerts:
          - exp_labels: { job: clinicwatch, kind: refused, severity: critical }
            exp_annotations:
              summary: "Visits are going unchecked, or alerts unheard: refused."
              description: "`clinicwatch status` says what is wrong and what to do."
      - { eval_time: 3m, alertname: ClinicwatchDegraded }
      - eval_time: 10m
        alertname: ClinicwatchDegraded
        exp_alerts:
          - exp_labels: { job: clinicwatch, kind: unkeyed, severity: warning }
            exp_annotations:
              summary: "The feed needs attention: unkeyed."
              description: "`clinicwatch status` says what is wrong and what to do."

  - name: with no worker left to report a problem, that is the alert
    interval: 1m
    input_series:
      - { series: 'up{job="clinicwatch", instance="a"}', values: 1 1 0 0 0 }
    alert_rule_test:
      - eval_time: 4m
        alertname: ClinicwatchDown
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No clinicwatch worker answers, so no visit is being checked.

  - name: a gateway alerts whether it is gone or has lost Kafka
    interval: 1m
    input_series:
      - { series: 'up{job="clinicwatch-gateway", instance="a"}', values: 1 0 0 0 1 1 1 }
      - { series: 'clinicwatch_gateway_ready{job="clinicwatch-gateway", instance="a"}', values: 1 stale _ _ 0 0 1 }
    alert_rule_test:
      - eval_time: 3m
        alertname: ClinicwatchGatewayDown
        exp_alerts: &gateway
          - exp_labels: { job: clinicwatch-gateway, instance: a, severity: critical }
            exp_annotations:
              summary: The gateway a takes no results; its senders must hold them.
      - { eval_time: 5m, alertname: ClinicwatchGatewayDown, exp_alerts: *gateway }
      - { eval_time: 6m, alertname: ClinicwatchGatewayDown }

  - name: a spool that is not emptied alerts by its age and then its size, though its gateway is ready
    interval: 1m
    input_series:
      - { series: 'clinicwatch_gateway_ready{instance="a"}', values: 1+0x5 }
      - { series: 'clinicwatch_gateway_spool_age_seconds{instance="a"}', values: 0 30 90 150 210 0 }
      - { series: 'clinicwatch_gateway_spool_bytes{instance="a"}', values: 0 10 30 50 75 0 }
      - { series: 'clinicwatch_gateway_spool_limit_bytes{instance="a"}', values: 100+0x5 }
      - { series: 'clinicwatch_gateway_spool_bytes{instance="no-spool"}', values: 0+0x5 }
      - { series: 'clinicwatch_gateway_spool_limit_bytes{instance="no-spool"}', values: 0+0x5 }
    alert_rule_test:
      - { eval_time: 1m, alertname: ClinicwatchSpoolWaiting }
      - eval_time: 2m
        alertname: ClinicwatchSpoolWaiting
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: Results have waited unchecked in the spool of a for 1m 30s.
              description: The gateway's log says why Kafka does not take them.
      - { eval_time: 3m, alertname: ClinicwatchSpoolFilling }
      - eval_time: 4m
        alertname: ClinicwatchSpoolFilling
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: The spool of a is 75% full.
              description: When it is full, senders are told to try again, and some never do.
      - { eval_time: 4m, alertname: ClinicwatchGatewayDown }
      - { eval_time: 5m, alertname: ClinicwatchSpoolWaiting }
      - { eval_time: 5m, alertname: ClinicwatchSpoolFilling }

  - name: a record that Kafka refuses alerts for a while, and for as long as a spool keeps it
    interval: 1m
    input_series:
      - { series: 'clinicwatch_gateway_kafka_refusals_total{instance="a"}', values: 0 0 1+0x30 }
      - { series: 'clinicwatch_gateway_spool_refused_records{instance="a"}', values: 0+0x20 1+0x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: ClinicwatchKafkaRefuses }
      - eval_time: 2m
        alertname: ClinicwatchKafkaRefuses
        exp_alerts: &refused
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: Kafka has refused results from the gateway a, so they are unchecked.
              description: The gateway's log names the topic's setting. Change it, and restart the gateway.
      - { eval_time: 20m, alertname: ClinicwatchKafkaRefuses }
      - { eval_time: 30m, alertname: ClinicwatchKafkaRefuses, exp_alerts: *refused }

  - name: undelivered messages are critical, and one notify that is down is a warning
    interval: 1m
    input_series:
      - { series: 'clinicwatch_problem{job="clinicwatch", instance="w", kind="undelivered"}', values: 1+0x10 }
      - { series: 'up{job="clinicwatch-notify", instance="a"}', values: 1 0 0 0 1 1 1 }
      - { series: 'clinicwatch_notify_ready{job="clinicwatch-notify", instance="a"}', values: 1 stale _ _ 0 0 1 }
    alert_rule_test:
      - eval_time: 1m
        alertname: ClinicwatchNotChecking
        exp_alerts:
          - exp_labels: { job: clinicwatch, kind: undelivered, severity: critical }
            exp_annotations:
              summary: "Visits are going unchecked, or alerts unheard: undelivered."
              description: "`clinicwatch status` says what is wrong and what to do."
      - eval_time: 3m
        alertname: ClinicwatchNotifyDown
        exp_alerts: &notify
          - exp_labels: { job: clinicwatch-notify, instance: a, severity: warning }
            exp_annotations:
              summary: The notify process a is sending no alerts.
      - { eval_time: 5m, alertname: ClinicwatchNotifyDown, exp_alerts: *notify }
      - { eval_time: 6m, alertname: ClinicwatchNotifyDown }
