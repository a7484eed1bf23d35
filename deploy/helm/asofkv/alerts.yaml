# Generated from deploy/monitoring/alerts.yaml by `make manifests`.
# Prometheus rules, for a scrape job named `asofkv`. `runbook` is a heading of docs/runbook.md.
groups:
  - name: asofkv
    rules:
      - alert: AsofKVNodeDown
        expr: up{job="asofkv"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          runbook: a-node-is-down

      - alert: AsofKVNoLeader
        expr: raft_has_leader{job="asofkv"} == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} knows of no leader, and takes no writes"
          runbook: there-is-no-leader

      - alert: AsofKVVoterMissing
        expr: (raft_live_voters{job="asofkv"} < raft_voters) and raft_is_leader == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Only {{ $value }} voters answer the leader"
          runbook: a-node-is-down

      - alert: AsofKVFrequentElections
        expr: changes(raft_term{job="asofkv"}[15m]) > 5
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has seen {{ $value }} elections in 15 minutes"
          runbook: it-is-slow

      - alert: AsofKVNodeBehind
        expr: raft_lag_entries{job="asofkv"} > 10000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is {{ $value }} entries behind"
          runbook: it-is-slow

      - alert: AsofKVSlowFsync
        expr: histogram_quantile(0.99, rate(raft_fsync_duration_seconds_bucket{job="asofkv"}[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One fsync in a hundred takes {{ $labels.instance }} over 100 ms"
          runbook: it-is-slow

      - alert: AsofKVMemoryNearlyFull
        expr: memory_live_keys_bytes{job="asofkv"} / memory_live_keys_limit_bytes > 0.85
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} will soon refuse writes for lack of memory"
          runbook: writes-get-oom

      - alert: AsofKVDiskFilling
        expr: predict_linear(disk_room_bytes{job="asofkv"}[1h], 6 * 3600) <= 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} will refuse writes for lack of disk within six hours"
          runbook: writes-get-oom

      - alert: AsofKVClockOffset
        expr: abs(clock_offset_seconds{job="asofkv"}) > 0.25
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The clock of {{ $labels.instance }} is {{ $value }} s off"
          runbook: a-clock-is-off

      - alert: AsofKVCollectionHeldBack
        expr: temporal_watermark_lag_seconds{job="asofkv"} > 7 * 86400
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "A hold keeps a week more history than the retention does"
          runbook: history-piles-up

      - alert: AsofKVArchiveFailing
        expr: temporal_archive_failing{job="asofkv"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use the archive"
          runbook: history-piles-up

      - alert: AsofKVBackupTooOld
        expr: backup_age_seconds{job="asofkv"} > backup_max_lag_seconds + 60
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "A restore would lose the last {{ $value | humanizeDuration }}"
          runbook: the-backup-is-behind

      - alert: AsofKVBackupFailing
        expr: backup_failing{job="asofkv"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot store or prune backups"
          runbook: the-backup-is-behind

      - alert: AsofKVCredentialsNotReloaded
        expr: credentials_reload_failing{job="asofkv"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use its new password, certificate or secret"
          runbook: credentials-are-not-reloaded

      - alert: AsofKVDataDamaged
        expr: data_damaged{job="asofkv"} == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has found damage, and serves no data until it is rebuilt"
          runbook: a-node-is-damaged

      - alert: AsofKVNodeWasRebuilt
        expr: damaged_directories{job="asofkv"} > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has set damaged data aside; check its disk"
          runbook: a-node-is-damaged

      - alert: AsofKVAuditMismatch
        expr: increase(audit_findings_total{job="asofkv"}[1d]) > 0
        labels: { severity: critical }
        annotations:
          summary: "An audit through {{ $labels.instance }} has found altered history"
          runbook: an-audit-finds-a-difference
