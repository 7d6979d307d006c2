# Prometheus alert rules, for a scrape job named tierkv. docs/operations.md says what to do.
groups:
  - name: tierkv
    rules:
      - alert: TierkvDown
        expr: up{job="tierkv"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: TierkvNotServing
        expr: tierkv_serving == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses writes after an I/O error."

      - alert: TierkvDiskFull
        expr: tierkv_writes_refused == 1 and tierkv_serving == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses values until its disk has room."

      - alert: TierkvDataDamaged
        expr: >-
          increase(tierkv_request_failures_total{code="DataLoss"}[15m]) > 0
          or (tierkv_request_failures_total{code="DataLoss"}
          unless tierkv_request_failures_total{code="DataLoss"} offset 15m)
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.method }} on {{ $labels.instance }} met damaged data."

      - alert: TierkvDiskFilling
        expr: predict_linear(tierkv_disk_free_bytes[6h], 86400) < tierkv_disk_reserve_bytes
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} will fill its disk within a day."

      - alert: TierkvOverMemoryBudget
        expr: tierkv_memory_resident_bytes > 1.1 * tierkv_memory_budget_bytes
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses over 110% of its memory budget."

      - alert: TierkvWritesStalled
        expr: rate(tierkv_write_stall_seconds_total[10m]) > 0.25
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Writes on {{ $labels.instance }} wait for compaction a quarter of the time."

      - alert: TierkvNearLimit
        expr: tierkv_resource_used > 0.9 * tierkv_resource_limit
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is near its limit of {{ $labels.resource }}."

      - alert: TierkvRefusingCalls
        expr: rate(tierkv_request_failures_total{code="ResourceExhausted"}[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps refusing {{ $labels.method }}."

      - alert: TierkvWithoutIoUring
        expr: tierkv_io_backend{backend!="uring"} == 1
        for: 10m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} runs without io_uring, and so more slowly."

      - alert: TierkvNodeNotReady
        expr: tierkv_cluster_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no leader, or is far behind it."

      - alert: TierkvNodeMissing
        expr: tierkv_cluster_nodes_up < tierkv_cluster_nodes
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach every node of its cluster."
