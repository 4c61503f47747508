# Prometheus and Grafana beside `sledge-ctl metrics testbed.yaml --listen 127.0.0.1:9640`:
#   GRAFANA_PASSWORD=... docker compose -f deploy/compose.yaml up -d
# Both use the host's network, to reach that port, and listen on loopback only.
services:
  prometheus:
    image: prom/prometheus:v3.5.0
    network_mode: host
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:12.1.0
    network_mode: host
    restart: unless-stopped
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it to a password for Grafana's admin}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/sledge.json
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/sledge.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/sledge.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/sledge.json:ro
      - grafana:/var/lib/grafana

volumes:
  prometheus:
  grafana:
