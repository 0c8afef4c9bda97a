# A collector for sql_exporter.  Its role needs pg_monitor, and its database the extension.
# If one exporter scrapes several servers, give each target a name of its own, also across jobs.
collector_name: aset_alt

metrics:
  - metric_name: aset_alt_status_active
    type: gauge
    help: 1 if aset_alt is preloaded and has passed its self-check
    values: [active]
    query_ref: aset_alt_status
  - metric_name: aset_alt_cluster_current_bytes
    type: gauge
    help: Memory that all processes hold
    values: [current_bytes]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_pooled_bytes
    type: gauge
    help: Free memory kept for reuse
    values: [pooled_bytes]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_outside_bytes
    type: gauge
    help: Memory in no context, such as that of libraries
    values: [outside_bytes]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_limit_bytes
    type: gauge
    help: The cluster_limit in force, or 0
    values: [limit_bytes]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_sheds_total
    type: counter
    help: Times that a session has shed its caches
    values: [sheds_total]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_shed_bytes_total
    type: counter
    help: Memory freed by shedding
    values: [shed_bytes_total]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_early_spills_total
    type: counter
    help: Statements that a limit has sent to disk
    values: [early_spills_total]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_spilled_bytes_total
    type: counter
    help: Temporary files of those statements
    values: [spilled_bytes_total]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_waits_total
    type: counter
    help: Waits for a turn near a shared limit
    values: [waits_total]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_wait_seconds_total
    type: counter
    help: Time spent in those waits
    values: [wait_seconds_total]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_refusals_total
    type: counter
    help: Requests that a limit has refused
    values: [refusals_total]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_sessions_ended_total
    type: counter
    help: Sessions that a limit has ended
    values: [sessions_ended_total]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_enforced
    type: gauge
    help: 0 while aset_alt.enforce is off for the server
    values: [enforced]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_cluster_would_refuse_total
    type: counter
    help: Statements that a limit would have refused in a dry run
    values: [would_refuse_total]
    query_ref: aset_alt_cluster
  - metric_name: aset_alt_backends_current_bytes
    type: gauge
    help: Memory that processes of this type hold
    key_labels: [backend_type]
    values: [current_bytes]
    query_ref: aset_alt_backends
  - metric_name: aset_alt_backends_largest_bytes
    type: gauge
    help: Most held by one of them
    key_labels: [backend_type]
    values: [largest_bytes]
    query_ref: aset_alt_backends
  - metric_name: aset_alt_backends_waiting
    type: gauge
    help: How many are waiting for their turn
    key_labels: [backend_type]
    values: [waiting]
    query_ref: aset_alt_backends
  - metric_name: aset_alt_backends_not_enforced
    type: gauge
    help: How many are in a dry run
    key_labels: [backend_type]
    values: [not_enforced]
    query_ref: aset_alt_backends
  - metric_name: aset_alt_groups_limit_bytes
    type: gauge
    help: The group's limit, or 0
    key_labels: [group_name]
    values: [limit_bytes]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_groups_current_bytes
    type: gauge
    help: Memory that its processes hold
    key_labels: [group_name]
    values: [current_bytes]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_groups_sessions
    type: gauge
    help: Sessions that are in it
    key_labels: [group_name]
    values: [sessions]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_groups_waiting
    type: gauge
    help: Its processes that are waiting for their turn
    key_labels: [group_name]
    values: [waiting]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_groups_sheds_total
    type: counter
    help: Times that its sessions have shed their caches
    key_labels: [group_name]
    values: [sheds_total]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_groups_shed_bytes_total
    type: counter
    help: Memory that they have freed by shedding
    key_labels: [group_name]
    values: [shed_bytes_total]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_groups_early_spills_total
    type: counter
    help: Its statements that a limit has sent to disk
    key_labels: [group_name]
    values: [early_spills_total]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_groups_spilled_bytes_total
    type: counter
    help: Temporary files of those statements
    key_labels: [group_name]
    values: [spilled_bytes_total]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_groups_waits_total
    type: counter
    help: Its waits for a turn
    key_labels: [group_name]
    values: [waits_total]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_groups_wait_seconds_total
    type: counter
    help: Time spent in those waits
    key_labels: [group_name]
    values: [wait_seconds_total]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_groups_refusals_total
    type: counter
    help: Its requests that a limit has refused
    key_labels: [group_name]
    values: [refusals_total]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_groups_sessions_ended_total
    type: counter
    help: Its sessions that a limit has ended
    key_labels: [group_name]
    values: [sessions_ended_total]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_groups_would_refuse_total
    type: counter
    help: Its statements that a limit would have refused in a dry run
    key_labels: [group_name]
    values: [would_refuse_total]
    query_ref: aset_alt_groups
  - metric_name: aset_alt_priorities_current_bytes
    type: gauge
    help: Memory that processes of this priority hold
    key_labels: [priority]
    values: [current_bytes]
    query_ref: aset_alt_priorities
  - metric_name: aset_alt_priorities_waiting
    type: gauge
    help: How many of them are waiting for their turn
    key_labels: [priority]
    values: [waiting]
    query_ref: aset_alt_priorities

queries:
  - query_name: aset_alt_status
    query: |
      SELECT (active AND preloaded)::int AS active FROM aset_alt.status()
  - query_name: aset_alt_cluster
    query: |
      SELECT current_bytes, pooled_bytes, outside_bytes, coalesce(limit_bytes, 0) AS limit_bytes,
             sheds AS sheds_total, shed_bytes AS shed_bytes_total,
             early_spills AS early_spills_total, spilled_bytes AS spilled_bytes_total,
             waits AS waits_total, wait_ms / 1000 AS wait_seconds_total,
             refusals AS refusals_total, sessions_ended AS sessions_ended_total,
             enforced::int AS enforced, would_refuse AS would_refuse_total
      FROM aset_alt.cluster
  - query_name: aset_alt_backends
    query: |
      SELECT coalesce(a.backend_type, 'starting') AS backend_type, sum(b.current_bytes)::bigint AS current_bytes,
             max(b.current_bytes) AS largest_bytes, count(*) FILTER (WHERE b.waiting) AS waiting,
             count(*) FILTER (WHERE NOT b.enforced) AS not_enforced
      FROM aset_alt.backends b LEFT JOIN pg_catalog.pg_stat_activity a USING (pid) GROUP BY 1
  - query_name: aset_alt_groups
    query: |
      SELECT name AS group_name, coalesce(limit_bytes, 0) AS limit_bytes, current_bytes, sessions, waiting,
             sheds AS sheds_total, shed_bytes AS shed_bytes_total,
             early_spills AS early_spills_total, spilled_bytes AS spilled_bytes_total,
             waits AS waits_total, wait_ms / 1000 AS wait_seconds_total,
             refusals AS refusals_total, sessions_ended AS sessions_ended_total, would_refuse AS would_refuse_total
      FROM aset_alt.groups
  - query_name: aset_alt_priorities
    query: |
      SELECT priority, sum(current_bytes)::bigint AS current_bytes, count(*) FILTER (WHERE waiting) AS waiting
      FROM aset_alt.backends GROUP BY 1
