# Prometheus rules on the metrics of aset_alt.collector.yml.
#
# A server is named by the label "instance", or by "target" if one sql_exporter
# scrapes several.  The expressions keep both, and any labels of your own.
groups:
  - name: aset_alt
    rules:
      - alert: AsetAltNotActive
        expr: aset_alt_status_active == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: aset_alt does not protect {{ or $labels.target $labels.instance }}
          description: aset_alt.advise() says why.

      - alert: AsetAltNotEnforced
        expr: aset_alt_cluster_enforced == 0 or sum without (backend_type) (aset_alt_backends_not_enforced) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The memory limits on {{ or $labels.target $labels.instance }} are not in force
          description: aset_alt.enforce is off for the server or for some sessions. aset_alt.advise() says where.

      - alert: AsetAltNearLimit
        expr: avg_over_time(aset_alt_cluster_current_bytes[5m]) / (aset_alt_cluster_limit_bytes > 0) > 0.85
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Memory on {{ or $labels.target $labels.instance }} stays at {{ $value | humanizePercentage }} of cluster_limit
          description: aset_alt.backends shows who holds it.

      - alert: AsetAltRefusals
        expr: increase(aset_alt_cluster_refusals_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: A memory limit has refused statements on {{ or $labels.target $labels.instance }}
          description: aset_alt.statements shows which, and aset_alt.advise() what to set.

      - alert: AsetAltLongWaits
        expr: increase(aset_alt_cluster_wait_seconds_total[10m]) / clamp_min(increase(aset_alt_cluster_waits_total[10m]), 1) > 30
        labels:
          severity: warning
        annotations:
          summary: Statements on {{ or $labels.target $labels.instance }} wait {{ $value | humanizeDuration }} for memory on average
          description: aset_alt.backends shows who waits, and who holds the memory.

      - alert: AsetAltGroupRefusals
        expr: increase(aset_alt_groups_refusals_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: A memory limit has refused statements of the group {{ $labels.group_name }} on {{ or $labels.target $labels.instance }}
          description: The server's log says which limit, and who held the memory.

      - alert: AsetAltGroupLongWaits
        expr: increase(aset_alt_groups_wait_seconds_total[10m]) / clamp_min(increase(aset_alt_groups_waits_total[10m]), 1) > 30
        labels:
          severity: warning
        annotations:
          summary: Statements of the group {{ $labels.group_name }} on {{ or $labels.target $labels.instance }} wait {{ $value | humanizeDuration }} for memory on average
          description: aset_alt.groups shows whether the group is at its limit.
