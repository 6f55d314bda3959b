# The whole stack, published on loopback only. docs/deploy.md says what to put in site/ and secrets/.
name: scopf

x-hardened: &hardened
  # Docker takes any `kill`, even a HUP to reload, for a stop, after which unless-stopped would not outlast a reboot.
  restart: always
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  daemon:
    <<: *hardened
    build: {context: ../.., dockerfile: deploy/container/Dockerfile}
    init: true
    read_only: true
    tmpfs: [/tmp]
    ulimits: {nofile: {soft: 8192, hard: 8192}}
    environment: {SCOPF_TOKEN_FILE: /run/secrets/token}
    secrets: [token]
    volumes: ["./site:/etc/scopf-daemon:ro", "daemon:/var/lib/scopf-daemon"]
    ports: ["127.0.0.1:9470:9470"]

  prometheus:
    <<: *hardened
    image: prom/prometheus:v2.53.4
    secrets: [token]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/rules.yml:/etc/prometheus/rules.yml:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]

  alertmanager:
    <<: *hardened
    image: prom/alertmanager:v0.28.1
    volumes:
      - ../alertmanager/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
      - alertmanager:/alertmanager
    ports: ["127.0.0.1:9093:9093"]

  grafana:
    <<: *hardened
    image: grafana/grafana:11.6.0
    environment:
      PROMETHEUS_URL: http://prometheus:9090
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    secrets: [grafana]
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]

secrets:
  token: {file: ./secrets/token}
  grafana: {file: ./secrets/grafana}

volumes:
  daemon:
  prometheus:
  alertmanager:
  grafana:
