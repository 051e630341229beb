groups:
  - name: streampipe
    rules:
      - alert: StreampipeDown
        expr: up{job="streampipe"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The pipeline at {{ $labels.instance }} does not answer."

      - alert: StreampipeNoInput
        expr: >
          rate(streampipe_node_records_in_total[5m]) == 0
          and on (instance, node) streampipe_node_info{role="source"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The source {{ $labels.node }} has had no record for ten minutes."

      - alert: StreampipeNodeUnhealthy
        expr: streampipe_node_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} is stalled or cut off. /-/ready says why."

      - alert: StreampipeReloadRefused
        expr: increase(streampipe_reloads_total{outcome="refused"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The pipeline at {{ $labels.instance }} refused a new config. Its log says why."

      # What a filter or an operator rejects as not its concern is dropped, but not lost.
      # The part after `or` is for probes of an earlier release, which count only what is dropped.
      - alert: StreampipeLosingRecords
        expr: >
          (rate(streampipe_node_records_lost_total[5m])
            or (rate(streampipe_node_records_dropped_total[5m])
              unless on (instance, node) streampipe_node_info{type=~"filter|dns|tcp_rtt|flows|netflow|alert"}))
          > 0.001 * rate(streampipe_node_records_in_total[5m])
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} loses over 0.1% of its records. See streampipe_node_drops_total."

      # Event time also stands still when the input is silent, which is another rule's affair.
      - alert: StreampipeFallingBehind
        expr: streampipe_node_lag_seconds > 60 and rate(streampipe_node_records_in_total[1m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is {{ $value | humanizeDuration }} behind the wall clock."

      - alert: StreampipeSeriesCapped
        expr: streampipe_window_rows_left_out > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $value }} rows of {{ $labels.node }} do not fit in max_series."

  # For configs/latency_alert.yaml. The lower bound is over the limit, so the true p99 is too.
  - name: streampipe-latency
    rules:
      - alert: HandshakesCertainlySlow
        expr: streampipe_latency_rtt_seconds_lower{quantile="0.99"} > 0.2
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "p99 to port {{ $labels.server_port }} is at least {{ $value | humanizeDuration }}."
