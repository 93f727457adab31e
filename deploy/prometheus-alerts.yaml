# For a scrape job named iscsi-switch, whose `authorization` has a read-only token.
#
# increase() misses what a counter held at its first scrape. So a counter that began within the range
# is taken whole, which needs the clocks of the switch and of Prometheus to agree.
groups:
  - name: iscsi-switch
    rules:
      - alert: IscsiSwitchDown
        expr: up{job="iscsi-switch"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"
      - alert: IscsiSwitchNextHopDown
        expr: iscsi_switch_next_hop_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.next_hop }}"
      - alert: IscsiSwitchDiskDown
        expr: iscsi_switch_lun_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.target }} LUN {{ $labels.lun }} is offline or has failed a flush"
      - alert: IscsiSwitchPoolLow
        expr: iscsi_switch_lun_filesystem_free_bytes / iscsi_switch_lun_filesystem_size_bytes < 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The filesystem of {{ $labels.target }} LUN {{ $labels.lun }} is 90% full"
      - alert: IscsiSwitchErrors
        expr: |
          sum by (instance, target) (
            (iscsi_switch_errors_total{op!="other"} and ignoring (op) time() - iscsi_switch_first_command_time_seconds < 300)
            or increase(iscsi_switch_errors_total{op!="other"}[5m])
          ) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Reads or writes to {{ $labels.target }} are failing"
      - alert: IscsiSwitchSlow
        expr: histogram_quantile(0.99, sum by (instance, target, le) (rate(iscsi_switch_latency_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One command in a hundred to {{ $labels.target }} takes over 500 ms"
      # The kinds that are left out have alerts of their own.
      - alert: IscsiSwitchProblem
        expr: iscsi_switch_problem_state{kind!~"hop-down|disk-failed|pool-space|sink-down|database-down"} > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.subject }}: {{ $labels.kind }}, at the {{ $labels.side }}"
      - alert: IscsiSwitchFindings
        expr: |
          (
            (iscsi_switch_findings_total{finding=~"header-digest|data-digest|unanswered|unsafe-backup"}
              and ignoring (finding, side) time() - iscsi_switch_start_time_seconds < 600)
            or increase(iscsi_switch_findings_total{finding=~"header-digest|data-digest|unanswered|unsafe-backup"}[10m])
          ) > 0
        for: 0m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} reports {{ $labels.finding }}"
      - alert: IscsiSwitchSinkDown
        expr: iscsi_switch_sink_up == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The sink {{ $labels.sink }} cannot deliver"
      - alert: IscsiSwitchTableStale
        expr: iscsi_switch_shared_table_current == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not follow the shared table"
      - alert: IscsiSwitchFaultsActive
        expr: iscsi_switch_faults_active > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has been injecting faults for an hour"
