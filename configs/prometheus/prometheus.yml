# Scrapes a `prometheus` sink on this machine:
#   prometheus --config.file configs/prometheus/prometheus.yml --web.listen-address 127.0.0.1:9090
global:
  # A scrape sees only the latest window, so keep this no longer than the windows that matter.
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files:
  - rules.yml
scrape_configs:
  - job_name: streampipe
    static_configs:
      - targets: ["127.0.0.1:9464"]
    # For a sink that has a token:
    # authorization: {credentials_file: /etc/prometheus/streampipe.token}
