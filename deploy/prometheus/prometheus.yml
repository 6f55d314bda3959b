# For a Prometheus on the daemon's own machine. Give each grid a job of its own, with a name that starts with "scopf".
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  - job_name: scopf
    # With a token, and with TLS. Give Prometheus the read-only token, which can change nothing:
    # authorization: {credentials_file: /etc/prometheus/scopf-read-token}
    # scheme: https
    static_configs:
      - targets: ["127.0.0.1:9470"]  # add the daemon that stands by, if there is one
