# aset_alt.collector.yml in CloudNativePG's form, for ../container/cluster.yaml.
apiVersion: v1
kind: ConfigMap
metadata:
  name: aset-alt-monitoring
  labels:
    cnpg.io/reload: ""
data:
  queries: |
    aset_alt_status:
      query: |
        SELECT (active AND preloaded)::int AS active FROM aset_alt.status()
      metrics:
        - active: {usage: GAUGE, description: "1 if aset_alt is preloaded and has passed its self-check"}
    aset_alt_cluster:
      query: |
        SELECT current_bytes, pooled_bytes, outside_bytes, coalesce(limit_bytes, 0) AS limit_bytes,
               sheds AS sheds_total, shed_bytes AS shed_bytes_total,
               early_spills AS early_spills_total, spilled_bytes AS spilled_bytes_total,
               waits AS waits_total, wait_ms / 1000 AS wait_seconds_total,
               refusals AS refusals_total, sessions_ended AS sessions_ended_total,
               enforced::int AS enforced, would_refuse AS would_refuse_total
        FROM aset_alt.cluster
      metrics:
        - current_bytes: {usage: GAUGE, description: "Memory that all processes hold"}
        - pooled_bytes: {usage: GAUGE, description: "Free memory kept for reuse"}
        - outside_bytes: {usage: GAUGE, description: "Memory in no context, such as that of libraries"}
        - limit_bytes: {usage: GAUGE, description: "The cluster_limit in force, or 0"}
        - sheds_total: {usage: COUNTER, description: "Times that a session has shed its caches"}
        - shed_bytes_total: {usage: COUNTER, description: "Memory freed by shedding"}
        - early_spills_total: {usage: COUNTER, description: "Statements that a limit has sent to disk"}
        - spilled_bytes_total: {usage: COUNTER, description: "Temporary files of those statements"}
        - waits_total: {usage: COUNTER, description: "Waits for a turn near a shared limit"}
        - wait_seconds_total: {usage: COUNTER, description: "Time spent in those waits"}
        - refusals_total: {usage: COUNTER, description: "Requests that a limit has refused"}
        - sessions_ended_total: {usage: COUNTER, description: "Sessions that a limit has ended"}
        - enforced: {usage: GAUGE, description: "0 while aset_alt.enforce is off for the server"}
        - would_refuse_total: {usage: COUNTER, description: "Statements that a limit would have refused in a dry run"}
    aset_alt_backends:
      query: |
        SELECT coalesce(a.backend_type, 'starting') AS backend_type, sum(b.current_bytes)::bigint AS current_bytes,
               max(b.current_bytes) AS largest_bytes, count(*) FILTER (WHERE b.waiting) AS waiting,
               count(*) FILTER (WHERE NOT b.enforced) AS not_enforced
        FROM aset_alt.backends b LEFT JOIN pg_catalog.pg_stat_activity a USING (pid) GROUP BY 1
      metrics:
        - backend_type: {usage: LABEL, description: "Type of process"}
        - current_bytes: {usage: GAUGE, description: "Memory that processes of this type hold"}
        - largest_bytes: {usage: GAUGE, description: "Most held by one of them"}
        - waiting: {usage: GAUGE, description: "How many are waiting for their turn"}
        - not_enforced: {usage: GAUGE, description: "How many are in a dry run"}
    aset_alt_groups:
      query: |
        SELECT name AS group_name, coalesce(limit_bytes, 0) AS limit_bytes, current_bytes, sessions, waiting,
               sheds AS sheds_total, shed_bytes AS shed_bytes_total,
               early_spills AS early_spills_total, spilled_bytes AS spilled_bytes_total,
               waits AS waits_total, wait_ms / 1000 AS wait_seconds_total,
               refusals AS refusals_total, sessions_ended AS sessions_ended_total, would_refuse AS would_refuse_total
        FROM aset_alt.groups
      metrics:
        - group_name: {usage: LABEL, description: "Name of the group"}
        - limit_bytes: {usage: GAUGE, description: "The group's limit, or 0"}
        - current_bytes: {usage: GAUGE, description: "Memory that its processes hold"}
        - sessions: {usage: GAUGE, description: "Sessions that are in it"}
        - waiting: {usage: GAUGE, description: "Its processes that are waiting for their turn"}
        - sheds_total: {usage: COUNTER, description: "Times that its sessions have shed their caches"}
        - shed_bytes_total: {usage: COUNTER, description: "Memory that they have freed by shedding"}
        - early_spills_total: {usage: COUNTER, description: "Its statements that a limit has sent to disk"}
        - spilled_bytes_total: {usage: COUNTER, description: "Temporary files of those statements"}
        - waits_total: {usage: COUNTER, description: "Its waits for a turn"}
        - wait_seconds_total: {usage: COUNTER, description: "Time spent in those waits"}
        - refusals_total: {usage: COUNTER, description: "Its requests that a limit has refused"}
        - sessions_ended_total: {usage: COUNTER, description: "Its sessions that a limit has ended"}
        - would_refuse_total: {usage: COUNTER, description: "Its statements that a limit would have refused in a dry run"}
    aset_alt_priorities:
      query: |
        SELECT priority, sum(current_bytes)::bigint AS current_bytes, count(*) FILTER (WHERE waiting) AS waiting
        FROM aset_alt.backends GROUP BY 1
      metrics:
        - priority: {usage: LABEL, description: "low, normal or high"}
        - current_bytes: {usage: GAUGE, description: "Memory that processes of this priority hold"}
        - waiting: {usage: GAUGE, description: "How many of them are waiting for their turn"}
---
# The operator puts "cnpg_" before each name.  The alerts and the dashboard need it taken off.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: example
spec:
  selector:
    matchLabels:
      cnpg.io/cluster: example
  podMetricsEndpoints:
    - port: metrics
      # Name a server by its pod.  The default is the address, which changes with each new pod.
      relabelings:
        - sourceLabels: [__meta_kubernetes_namespace, __meta_kubernetes_pod_name]
          separator: /
          targetLabel: instance
      metricRelabelings:
        - sourceLabels: [__name__]
          regex: cnpg_(aset_alt_.*)
          targetLabel: __name__
