# For each alert: a history that fires it, and one that does not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'recant_soonest_next_update_timestamp_seconds{issuer="ca"}', values: 100000+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantAnswersExpiring
        exp_alerts:
          - exp_labels: { severity: critical, issuer: ca }
            exp_annotations: { summary: "Stored OCSP answers of ca are overdue, and run out within 36 hours" }
  - interval: 1m
    input_series:
      - { series: 'recant_soonest_next_update_timestamp_seconds{issuer="ca"}', values: 260000+60x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantAnswersExpiring
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_crl_next_update_timestamp_seconds{issuer="ca"}', values: 200000+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantCrlExpiring
        exp_alerts:
          - exp_labels: { severity: critical, issuer: ca }
            exp_annotations: { summary: "The CRL of ca is overdue, and runs out within 3 days" }
  - interval: 1m
    input_series:
      - { series: 'recant_crl_next_update_timestamp_seconds{issuer="ca"}', values: 520000+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantCrlExpiring
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_crl_delta_overdue{issuer="ca"}', values: 1+0x30 }
      - { series: 'recant_crl_shards_overdue{issuer="ca"}', values: 0+0x30 }
      - { series: 'recant_crl_delta_overdue{issuer="web"}', values: 0+0x30 }
      - { series: 'recant_crl_shards_overdue{issuer="web"}', values: 2+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantDeltaOrShardOverdue
        exp_alerts:
          - exp_labels: { severity: critical, issuer: ca }
            exp_annotations: { summary: "The delta CRL or a shard of ca is missing, or has run out" }
          - exp_labels: { severity: critical, issuer: web }
            exp_annotations: { summary: "The delta CRL or a shard of web is missing, or has run out" }
  - interval: 1m
    input_series:
      - { series: 'recant_crl_delta_overdue{issuer="ca"}', values: 0+0x30 }
      - { series: 'recant_crl_shards_overdue{issuer="ca"}', values: 0+0x22 2000+0x7 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantDeltaOrShardOverdue
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_backlog{issuer="ca"}', values: 2000+500x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantBacklogGrowing
        exp_alerts:
          - exp_labels: { severity: warning, issuer: ca }
            exp_annotations: { summary: "Signing for ca is falling behind" }
  - interval: 1m
    input_series:
      - { series: 'recant_backlog{issuer="ca"}', values: 900000-20000x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantBacklogGrowing
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_unsigned_revocation_age_seconds{issuer="ca"}', values: 0+60x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantRevocationUnsigned
        exp_alerts:
          - exp_labels: { severity: critical, issuer: ca }
            exp_annotations: { summary: "A revocation of ca has waited over 3 minutes to be signed" }
  - interval: 1m
    input_series:
      - { series: 'recant_unsigned_revocation_age_seconds{issuer="ca"}', values: 55+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantRevocationUnsigned
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_signer_expiry_timestamp_seconds{issuer="ca"}', values: 1000000+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantSignerExpiring
        exp_alerts:
          - exp_labels: { severity: warning, issuer: ca }
            exp_annotations: { summary: "The OCSP signer of ca expires within 14 days" }
  - interval: 1m
    input_series:
      - { series: 'recant_signer_expiry_timestamp_seconds{issuer="ca"}', values: 9000000+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantSignerExpiring
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_change_log_lag_seconds{instance="a"}', values: 0+60x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantChangeLogLagging
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: "The responder a cannot confirm that it has heard of every revocation" }
  - interval: 1m
    input_series:
      - { series: 'recant_change_log_lag_seconds{instance="a"}', values: 0.2+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantChangeLogLagging
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_last_refresh_timestamp_seconds{issuer="ca"}', values: 0+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantRefresherAbsent
        exp_alerts:
          - exp_labels: { severity: critical, issuer: ca }
            exp_annotations: { summary: "No refresher has reported on ca for 5 minutes" }
  - interval: 1m
    input_series:
      - { series: 'recant_last_refresh_timestamp_seconds{issuer="ca"}', values: 0+60x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantRefresherAbsent
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_last_refresh_ok{issuer="ca"}', values: 1+0x30 }
      - { series: 'recant_failing_sources{issuer="ca"}', values: 1+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantRefreshFailing
        exp_alerts:
          - exp_labels: { severity: warning, issuer: ca }
            exp_annotations: { summary: "A key, a record or a source of ca is failing" }
  - interval: 1m
    input_series:
      - { series: 'recant_last_refresh_ok{issuer="ca"}', values: 1+0x30 }
      - { series: 'recant_failing_sources{issuer="ca"}', values: 0+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantRefreshFailing
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_ocsp_requests_total{outcome="good"}', values: 0+100x30 }
      - { series: 'recant_ocsp_requests_total{outcome="unauthorized"}', values: 0+900x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantUnauthorizedJump
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "Over half of OCSP requests get unauthorized" }
  - interval: 1m
    input_series:
      - { series: 'recant_ocsp_requests_total{outcome="good"}', values: 0+900x30 }
      - { series: 'recant_ocsp_requests_total{outcome="unauthorized"}', values: 0+10x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantUnauthorizedJump
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_ocsp_requests_total{outcome="good"}', values: 0+100x30 }
      - { series: 'recant_ocsp_requests_total{outcome="try_later"}', values: 0+900x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantTryLaterJump
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "Over 5% of OCSP requests get tryLater" }
  - interval: 1m
    input_series:
      - { series: 'recant_ocsp_requests_total{outcome="good"}', values: 0+900x30 }
      - { series: 'recant_ocsp_requests_total{outcome="try_later"}', values: 0+10x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantTryLaterJump
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_build_info', values: 1+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantResponderAbsent
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "No responder is being scraped" }
  - interval: 1m
    input_series:
      - { series: 'recant_change_log_lag_seconds', values: 0+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantResponderAbsent
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_staple_expiry_seconds{spec="web",kind="ocsp"}', values: 600+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantStapleExpiring
        exp_alerts:
          - exp_labels: { severity: critical, spec: web, kind: ocsp }
            exp_annotations: { summary: "The ocsp file of web runs out within 6 hours" }
  - interval: 1m
    input_series:
      - { series: 'recant_staple_expiry_seconds{spec="web",kind="ocsp"}', values: 90000+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantStapleExpiring
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_monitor_ok{rule="crl"}', values: 0+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantMonitorRuleBroken
        exp_alerts:
          - exp_labels: { severity: critical, rule: crl }
            exp_annotations: { summary: "Seen from outside, the rule crl is broken" }
  - interval: 1m
    input_series:
      - { series: 'recant_monitor_ok{rule="crl"}', values: 1+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantMonitorRuleBroken
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_monitor_last_round_timestamp_seconds', values: 0+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantMonitorStalled
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "The monitor has not finished a round in 20 minutes" }
  - interval: 1m
    input_series:
      - { series: 'recant_monitor_last_round_timestamp_seconds', values: 1500+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantMonitorStalled
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_unserved_certificates{issuer="ca"}', values: 3+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantCertificatesUnserved
        exp_alerts:
          - exp_labels: { severity: critical, issuer: ca }
            exp_annotations: { summary: "Unexpired certificates of ca have no OCSP answer fit to serve" }
  - interval: 1m
    input_series:
      - { series: 'recant_unserved_certificates{issuer="ca"}', values: 3 3 3 0+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantCertificatesUnserved
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_unlisted_revocations{issuer="ca"}', values: 1+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantRevocationsUnlisted
        exp_alerts:
          - exp_labels: { severity: critical, issuer: ca }
            exp_annotations: { summary: "Revocations of ca are missing from a CRL" }
  - interval: 1m
    input_series:
      - { series: 'recant_unlisted_revocations{issuer="ca"}', values: 1 1 0+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantRevocationsUnlisted
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_last_check_timestamp_seconds{issuer="ca"}', values: -200000+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantSelfCheckStalled
        exp_alerts:
          - exp_labels: { severity: warning, issuer: ca }
            exp_annotations: { summary: "The self-check has not finished a walk of ca in 2 days" }
  - interval: 1m
    input_series:
      - { series: 'recant_last_check_timestamp_seconds{issuer="ca"}', values: 0+60x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantSelfCheckStalled
        exp_alerts: []
  - interval: 4m
    input_series:
      - { series: 'recant_signer_expiry_timestamp_seconds{issuer="ca"}', values: 9000000+0x750 }
    alert_rule_test:
      - eval_time: 49h
        alertname: RecantSelfCheckNeverFinished
        exp_alerts:
          - exp_labels: { severity: warning, issuer: ca }
            exp_annotations: { summary: "The self-check has never finished a walk of ca" }
  - interval: 4m
    input_series:
      - { series: 'recant_signer_expiry_timestamp_seconds{issuer="ca"}', values: 9000000+0x750 }
      - { series: 'recant_last_check_timestamp_seconds{issuer="ca"}', values: _x700 168000+240x50 }
    alert_rule_test:
      - eval_time: 49h
        alertname: RecantSelfCheckNeverFinished
        exp_alerts: []
  - interval: 1m
    input_series:
      - { series: 'recant_config_conflict{issuer="ca"}', values: 1+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantConfigConflict
        exp_alerts:
          - exp_labels: { severity: warning, issuer: ca }
            exp_annotations: { summary: "Refreshers have different configurations for ca" }
  - interval: 1m
    input_series:
      - { series: 'recant_config_conflict{issuer="ca"}', values: 1 1 1 0+0x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RecantConfigConflict
        exp_alerts: []
