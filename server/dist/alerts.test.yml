# promtool test rules server/dist/alerts.test.yml
rule_files: [alerts.yml]
tests:
  - name: each fault fires its alert, and a sound server fires none
    interval: 1m
    input_series:
      - series: 'up{job="tierkv",instance="down"}'
        values: 0x90
      - series: 'up{job="tierkv",instance="sound"}'
        values: 1x90
      - series: 'tierkv_serving{instance="stuck"}'
        values: 0x90
      - series: 'tierkv_writes_refused{instance="stuck"}'
        values: 1x90
      - series: 'tierkv_serving{instance="busy"}'
        values: 1x90
      - series: 'tierkv_writes_refused{instance="busy"}'
        values: 1x90
      - series: 'tierkv_serving{instance="sound"}'
        values: 1x90
      - series: 'tierkv_writes_refused{instance="sound"}'
        values: 0x90
      - series: 'tierkv_request_failures_total{instance="rotten",code="DataLoss"}'
        values: _x80 1x10
      - series: 'tierkv_request_failures_total{instance="busy",code="ResourceExhausted"}'
        values: 0+1x90
      - series: 'tierkv_request_failures_total{instance="sound",code="DataLoss"}'
        values: 1x90
      - series: 'tierkv_disk_free_bytes{instance="busy"}'
        values: 1000-1x90
      - series: 'tierkv_disk_reserve_bytes{instance="busy"}'
        values: 100x90
      - series: 'tierkv_disk_free_bytes{instance="sound"}'
        values: 1000x90
      - series: 'tierkv_disk_reserve_bytes{instance="sound"}'
        values: 100x90
      - series: 'tierkv_memory_resident_bytes{instance="busy"}'
        values: 120x90
      - series: 'tierkv_memory_budget_bytes{instance="busy"}'
        values: 100x90
      - series: 'tierkv_memory_resident_bytes{instance="sound"}'
        values: 100x90
      - series: 'tierkv_memory_budget_bytes{instance="sound"}'
        values: 100x90
      - series: 'tierkv_write_stall_seconds_total{instance="busy"}'
        values: 0+30x90
      - series: 'tierkv_write_stall_seconds_total{instance="sound"}'
        values: 0+1x90
      - series: 'tierkv_resource_used{instance="busy"}'
        values: 95x90
      - series: 'tierkv_resource_limit{instance="busy"}'
        values: 100x90
      - series: 'tierkv_io_backend{instance="busy",backend="sync"}'
        values: 1x90
      - series: 'tierkv_io_backend{instance="sound",backend="uring"}'
        values: 1x90
      - series: 'tierkv_cluster_ready{instance="alone"}'
        values: 0x90
      - series: 'tierkv_cluster_nodes{instance="alone"}'
        values: 3x90
      - series: 'tierkv_cluster_nodes_up{instance="alone"}'
        values: 1x90
      - series: 'tierkv_cluster_ready{instance="sound"}'
        values: 1x90
      - series: 'tierkv_cluster_nodes{instance="sound"}'
        values: 3x90
      - series: 'tierkv_cluster_nodes_up{instance="sound"}'
        values: 3x90
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 85m
        exp_samples:
          - { labels: '{alertname="TierkvDown",instance="down"}', value: 1 }
          - { labels: '{alertname="TierkvNotServing",instance="stuck"}', value: 1 }
          - { labels: '{alertname="TierkvDataDamaged",instance="rotten"}', value: 1 }
          - { labels: '{alertname="TierkvDiskFull",instance="busy"}', value: 1 }
          - { labels: '{alertname="TierkvDiskFilling",instance="busy"}', value: 1 }
          - { labels: '{alertname="TierkvOverMemoryBudget",instance="busy"}', value: 1 }
          - { labels: '{alertname="TierkvWritesStalled",instance="busy"}', value: 1 }
          - { labels: '{alertname="TierkvNearLimit",instance="busy"}', value: 1 }
          - { labels: '{alertname="TierkvRefusingCalls",instance="busy"}', value: 1 }
          - { labels: '{alertname="TierkvWithoutIoUring",instance="busy"}', value: 1 }
          - { labels: '{alertname="TierkvNodeNotReady",instance="alone"}', value: 1 }
          - { labels: '{alertname="TierkvNodeMissing",instance="alone"}', value: 1 }
