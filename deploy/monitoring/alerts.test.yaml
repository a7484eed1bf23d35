# Tests for `promtool test rules`. One node is healthy, and the other triggers every alert.
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="asofkv",instance="well"}', values: 1x90 }
      - { series: 'up{job="asofkv",instance="ill"}', values: 0x90 }
      - { series: 'raft_has_leader{job="asofkv",instance="well"}', values: 1x90 }
      - { series: 'raft_has_leader{job="asofkv",instance="ill"}', values: 0x90 }
      - { series: 'raft_is_leader{job="asofkv",instance="well"}', values: 1x90 }
      - { series: 'raft_is_leader{job="asofkv",instance="ill"}', values: 1x90 }
      - { series: 'raft_voters{job="asofkv",instance="well"}', values: 3x90 }
      - { series: 'raft_voters{job="asofkv",instance="ill"}', values: 3x90 }
      - { series: 'raft_live_voters{job="asofkv",instance="well"}', values: 3x90 }
      - { series: 'raft_live_voters{job="asofkv",instance="ill"}', values: 2x90 }
      - { series: 'raft_term{job="asofkv",instance="well"}', values: 7x90 }
      - { series: 'raft_term{job="asofkv",instance="ill"}', values: 7+1x90 }
      - { series: 'raft_lag_entries{job="asofkv",instance="well"}', values: 20x90 }
      - { series: 'raft_lag_entries{job="asofkv",instance="ill"}', values: 20000x90 }
      - { series: 'raft_fsync_duration_seconds_bucket{job="asofkv",instance="well",le="0.01"}', values: 0+100x90 }
      - { series: 'raft_fsync_duration_seconds_bucket{job="asofkv",instance="ill",le="0.01"}', values: 0+90x90 }
      - { series: 'raft_fsync_duration_seconds_bucket{job="asofkv",instance="well",le="0.5"}', values: 0+100x90 }
      - { series: 'raft_fsync_duration_seconds_bucket{job="asofkv",instance="ill",le="0.5"}', values: 0+100x90 }
      - { series: 'raft_fsync_duration_seconds_bucket{job="asofkv",instance="well",le="+Inf"}', values: 0+100x90 }
      - { series: 'raft_fsync_duration_seconds_bucket{job="asofkv",instance="ill",le="+Inf"}', values: 0+100x90 }
      - { series: 'memory_live_keys_bytes{job="asofkv",instance="well"}', values: 50x90 }
      - { series: 'memory_live_keys_bytes{job="asofkv",instance="ill"}', values: 90x90 }
      - { series: 'memory_live_keys_limit_bytes{job="asofkv",instance="well"}', values: 100x90 }
      - { series: 'memory_live_keys_limit_bytes{job="asofkv",instance="ill"}', values: 100x90 }
      - { series: 'disk_room_bytes{job="asofkv",instance="well"}', values: 9000-1x90 }
      - { series: 'disk_room_bytes{job="asofkv",instance="ill"}', values: 9000-50x90 }
      - { series: 'clock_offset_seconds{job="asofkv",instance="well"}', values: 0.01x90 }
      - { series: 'clock_offset_seconds{job="asofkv",instance="ill"}', values: -0.4x90 }
      - { series: 'temporal_watermark_lag_seconds{job="asofkv",instance="well"}', values: 2x90 }
      - { series: 'temporal_watermark_lag_seconds{job="asofkv",instance="ill"}', values: 700000x90 }
      - { series: 'temporal_archive_failing{job="asofkv",instance="well"}', values: 0x90 }
      - { series: 'temporal_archive_failing{job="asofkv",instance="ill"}', values: 1x90 }
      - { series: 'credentials_reload_failing{job="asofkv",instance="well"}', values: 0x90 }
      - { series: 'credentials_reload_failing{job="asofkv",instance="ill"}', values: 1x90 }
      - { series: 'backup_age_seconds{job="asofkv",instance="well"}', values: 8x90 }
      - { series: 'backup_age_seconds{job="asofkv",instance="ill"}', values: 8+60x90 }
      - { series: 'backup_max_lag_seconds{job="asofkv",instance="well"}', values: 10x90 }
      - { series: 'backup_max_lag_seconds{job="asofkv",instance="ill"}', values: 10x90 }
      - { series: 'backup_failing{job="asofkv",instance="well"}', values: 0x90 }
      - { series: 'backup_failing{job="asofkv",instance="ill"}', values: 1x90 }
      - { series: 'data_damaged{job="asofkv",instance="well"}', values: 0x90 }
      - { series: 'data_damaged{job="asofkv",instance="ill"}', values: 1x90 }
      - { series: 'damaged_directories{job="asofkv",instance="well"}', values: 0x90 }
      - { series: 'damaged_directories{job="asofkv",instance="ill"}', values: 1x90 }
      - { series: 'audit_findings_total{job="asofkv",instance="well"}', values: 0x90 }
      - { series: 'audit_findings_total{job="asofkv",instance="ill"}', values: 0x40 3x50 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 80m
        exp_samples:
          - { labels: '{instance="ill"}', value: 17 }
