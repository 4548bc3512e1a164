# The thresholds suit the default validities. Each alert has an entry in docs/how-to/monitoring.md.
groups:
  - name: recant
    rules:
      - alert: RecantAnswersExpiring
        expr: min by (issuer) (recant_soonest_next_update_timestamp_seconds) - time() < 36 * 3600
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Stored OCSP answers of {{ $labels.issuer }} are overdue, and run out within 36 hours"
      - alert: RecantCrlExpiring
        expr: min by (issuer) (recant_crl_next_update_timestamp_seconds) - time() < 3 * 86400
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The CRL of {{ $labels.issuer }} is overdue, and runs out within 3 days"
      - alert: RecantDeltaOrShardOverdue
        expr: max by (issuer) (recant_crl_delta_overdue + recant_crl_shards_overdue) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The delta CRL or a shard of {{ $labels.issuer }} is missing, or has run out"
      - alert: RecantCertificatesUnserved
        expr: max by (issuer) (recant_unserved_certificates) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Unexpired certificates of {{ $labels.issuer }} have no OCSP answer fit to serve"
      - alert: RecantRevocationsUnlisted
        expr: max by (issuer) (recant_unlisted_revocations) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Revocations of {{ $labels.issuer }} are missing from a CRL"
      - alert: RecantSelfCheckStalled
        expr: time() - max by (issuer) (recant_last_check_timestamp_seconds) > 2 * 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The self-check has not finished a walk of {{ $labels.issuer }} in 2 days"
      - alert: RecantSelfCheckNeverFinished
        expr: group by (issuer) (recant_signer_expiry_timestamp_seconds) unless on (issuer) recant_last_check_timestamp_seconds
        for: 2d
        labels: { severity: warning }
        annotations:
          summary: "The self-check has never finished a walk of {{ $labels.issuer }}"
      - alert: RecantConfigConflict
        expr: max by (issuer) (recant_config_conflict) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Refreshers have different configurations for {{ $labels.issuer }}"
      - alert: RecantBacklogGrowing
        expr: max by (issuer) (recant_backlog > 1000 and deriv(recant_backlog[10m]) > 0)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Signing for {{ $labels.issuer }} is falling behind"
      - alert: RecantRevocationUnsigned
        expr: max by (issuer) (recant_unsigned_revocation_age_seconds) > 180
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A revocation of {{ $labels.issuer }} has waited over 3 minutes to be signed"
      - alert: RecantSignerExpiring
        expr: min by (issuer) (recant_signer_expiry_timestamp_seconds) - time() < 14 * 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The OCSP signer of {{ $labels.issuer }} expires within 14 days"
      - alert: RecantChangeLogLagging
        expr: recant_change_log_lag_seconds > 30
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The responder {{ $labels.instance }} cannot confirm that it has heard of every revocation"
      - alert: RecantRefresherAbsent
        expr: time() - max by (issuer) (recant_last_refresh_timestamp_seconds) > 300
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No refresher has reported on {{ $labels.issuer }} for 5 minutes"
      - alert: RecantRefreshFailing
        expr: min by (issuer) (recant_last_refresh_ok) == 0 or max by (issuer) (recant_failing_sources) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A key, a record or a source of {{ $labels.issuer }} is failing"
      - alert: RecantUnauthorizedJump
        expr: sum(rate(recant_ocsp_requests_total{outcome="unauthorized"}[5m])) / sum(rate(recant_ocsp_requests_total[5m])) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over half of OCSP requests get unauthorized"
      - alert: RecantTryLaterJump
        expr: sum(rate(recant_ocsp_requests_total{outcome="try_later"}[5m])) / sum(rate(recant_ocsp_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of OCSP requests get tryLater"
      - alert: RecantResponderAbsent
        expr: absent(recant_change_log_lag_seconds)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No responder is being scraped"
      - alert: RecantStapleExpiring
        expr: recant_staple_expiry_seconds < 6 * 3600
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.kind }} file of {{ $labels.spec }} runs out within 6 hours"
      - alert: RecantMonitorRuleBroken
        expr: recant_monitor_ok == 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Seen from outside, the rule {{ $labels.rule }} is broken"
      - alert: RecantMonitorStalled
        expr: time() - recant_monitor_last_round_timestamp_seconds > 1200
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The monitor has not finished a round in 20 minutes"
