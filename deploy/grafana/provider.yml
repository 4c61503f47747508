apiVersion: 1
providers:
  - name: sledge
    type: file
    options:
      path: /etc/grafana/dashboards
