# For promtool.  Each alert fires on the instances with "bad" in their names, and on no other.
rule_files:
  - ../../deploy/monitoring/alerts.yml

tests:
  - interval: 1m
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
