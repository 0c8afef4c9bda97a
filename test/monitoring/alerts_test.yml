# For promtool.  Each alert fires on the servers with "bad" in their names, and on no other.
rule_files:
  - ../../deploy/monitoring/alerts.yml

tests:
  - name: one exporter for each server, as under CloudNativePG
    interval: 1m
    input_series:
      - {series: 'aset_alt_status_active{instance="bad"}', values: 0x20}
      - {series: 'aset_alt_status_active{instance="good"}', values: 1x20}

      - {series: 'aset_alt_cluster_current_bytes{instance="bad"}', values: 900x20}
      - {series: 'aset_alt_cluster_limit_bytes{instance="bad"}', values: 1000x20}
      - {series: 'aset_alt_cluster_current_bytes{instance="brief"}', values: 100x13 990 100x6}
      - {series: 'aset_alt_cluster_limit_bytes{instance="brief"}', values: 1000x20}
      - {series: 'aset_alt_cluster_current_bytes{instance="unlimited"}', values: 900x20}
      - {series: 'aset_alt_cluster_limit_bytes{instance="unlimited"}', values: 0x20}

      - {series: 'aset_alt_cluster_refusals_total{instance="bad"}', values: 0x10 1x9}
      - {series: 'aset_alt_cluster_refusals_total{instance="restarted"}', values: 7x10 0x9}

      - {series: 'aset_alt_cluster_wait_seconds_total{instance="bad"}', values: 0+60x20}
      - {series: 'aset_alt_cluster_waits_total{instance="bad"}', values: 0+1x20}
      - {series: 'aset_alt_cluster_wait_seconds_total{instance="many short"}', values: 0+60x20}
      - {series: 'aset_alt_cluster_waits_total{instance="many short"}', values: 0+100x20}

      - {series: 'aset_alt_cluster_enforced{instance="bad"}', values: 0x20}
      - {series: 'aset_alt_backends_not_enforced{instance="bad", backend_type="client backend"}', values: 3x20}
      - {series: 'aset_alt_cluster_enforced{instance="one bad role"}', values: 1x20}
      - {series: 'aset_alt_backends_not_enforced{instance="one bad role", backend_type="client backend"}', values: 1x20}
      - {series: 'aset_alt_cluster_enforced{instance="good"}', values: 1x20}
      - {series: 'aset_alt_backends_not_enforced{instance="good", backend_type="client backend"}', values: 0x20}

      - {series: 'aset_alt_groups_refusals_total{instance="bad", group_name="reports"}', values: 0x10 1x9}
      - {series: 'aset_alt_groups_refusals_total{instance="good", group_name="reports"}', values: 1x20}
      - {series: 'aset_alt_groups_wait_seconds_total{instance="bad", group_name="reports"}', values: 0+60x20}
      - {series: 'aset_alt_groups_waits_total{instance="bad", group_name="reports"}', values: 0+1x20}
      - {series: 'aset_alt_groups_wait_seconds_total{instance="many short", group_name="reports"}', values: 0+60x20}
      - {series: 'aset_alt_groups_waits_total{instance="many short", group_name="reports"}', values: 0+100x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="AsetAltNotActive", instance="bad"}', value: 1}
          - {labels: '{alertname="AsetAltNearLimit", instance="bad"}', value: 1}
          - {labels: '{alertname="AsetAltRefusals", instance="bad"}', value: 1}
          - {labels: '{alertname="AsetAltLongWaits", instance="bad"}', value: 1}
          - {labels: '{alertname="AsetAltNotEnforced", instance="bad"}', value: 1}
          - {labels: '{alertname="AsetAltNotEnforced", instance="one bad role"}', value: 1}
          - {labels: '{alertname="AsetAltGroupRefusals", instance="bad"}', value: 1}
          - {labels: '{alertname="AsetAltGroupLongWaits", instance="bad"}', value: 1}
    alert_rule_test:
      - alertname: AsetAltNotActive
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: aset_alt does not protect bad, description: aset_alt.advise() says why.}

  - name: one sql_exporter for several servers
    interval: 1m
    input_series:
      - {series: 'aset_alt_status_active{instance="shared", target="bad"}', values: 0x20}
      - {series: 'aset_alt_status_active{instance="shared", target="good"}', values: 1x20}

      - {series: 'aset_alt_cluster_current_bytes{instance="shared", target="bad"}', values: 900x20}
      - {series: 'aset_alt_cluster_limit_bytes{instance="shared", target="bad"}', values: 1000x20}
      - {series: 'aset_alt_cluster_current_bytes{instance="shared", target="good"}', values: 900x20}
      - {series: 'aset_alt_cluster_limit_bytes{instance="shared", target="good"}', values: 9000x20}

      - {series: 'aset_alt_cluster_refusals_total{instance="shared", target="bad"}', values: 0x10 1x9}
      - {series: 'aset_alt_cluster_wait_seconds_total{instance="shared", target="bad"}', values: 0+60x20}
      - {series: 'aset_alt_cluster_waits_total{instance="shared", target="bad"}', values: 0+1x20}

      - {series: 'aset_alt_cluster_enforced{instance="shared", target="bad"}', values: 0x20}
      - {series: 'aset_alt_backends_not_enforced{instance="shared", target="bad", backend_type="client backend"}', values: 3x20}
      - {series: 'aset_alt_cluster_enforced{instance="shared", target="one bad role"}', values: 1x20}
      - {series: 'aset_alt_backends_not_enforced{instance="shared", target="one bad role", backend_type="client backend"}', values: 1x20}
      - {series: 'aset_alt_cluster_enforced{instance="shared", target="good"}', values: 1x20}
      - {series: 'aset_alt_backends_not_enforced{instance="shared", target="good", backend_type="client backend"}', values: 0x20}

      - {series: 'aset_alt_groups_refusals_total{instance="shared", target="bad", group_name="reports"}', values: 0x10 1x9}
      - {series: 'aset_alt_groups_wait_seconds_total{instance="shared", target="bad", group_name="reports"}', values: 0+60x20}
      - {series: 'aset_alt_groups_waits_total{instance="shared", target="bad", group_name="reports"}', values: 0+1x20}
    alert_rule_test:
      - alertname: AsetAltNotActive
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: shared, target: bad}
            exp_annotations:
              summary: aset_alt does not protect bad
              description: aset_alt.advise() says why.
      - alertname: AsetAltNotEnforced
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: shared, target: bad}
            exp_annotations:
              summary: The memory limits on bad are not in force
              description: aset_alt.enforce is off for the server or for some sessions. aset_alt.advise() says where.
          - exp_labels: {severity: warning, instance: shared, target: one bad role}
            exp_annotations:
              summary: The memory limits on one bad role are not in force
              description: aset_alt.enforce is off for the server or for some sessions. aset_alt.advise() says where.
      - alertname: AsetAltNearLimit
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: shared, target: bad}
            exp_annotations:
              summary: Memory on bad stays at 90% of cluster_limit
              description: aset_alt.backends shows who holds it.
      - alertname: AsetAltRefusals
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: shared, target: bad}
            exp_annotations:
              summary: A memory limit has refused statements on bad
              description: aset_alt.statements shows which, and aset_alt.advise() what to set.
      - alertname: AsetAltLongWaits
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: shared, target: bad}
            exp_annotations:
              summary: Statements on bad wait 1m 0s for memory on average
              description: aset_alt.backends shows who waits, and who holds the memory.
      - alertname: AsetAltGroupRefusals
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: shared, target: bad, group_name: reports}
            exp_annotations:
              summary: A memory limit has refused statements of the group reports on bad
              description: The server's log says which limit, and who held the memory.
      - alertname: AsetAltGroupLongWaits
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: shared, target: bad, group_name: reports}
            exp_annotations:
              summary: Statements of the group reports on bad wait 1m 0s for memory on average
              description: aset_alt.groups shows whether the group is at its limit.
