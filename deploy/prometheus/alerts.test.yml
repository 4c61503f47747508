# promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - name: an exporter that stays down
    interval: 15s
    input_series:
      - {series: 'up{job="sledge", instance="lab:9640"}', values: 1x3 0x20}
      - {series: 'up{job="other", instance="lab:9100"}', values: 0x24}
    alert_rule_test:
      - {eval_time: 90s, alertname: SledgeExporterDown}
      - eval_time: 3m
        alertname: SledgeExporterDown
        exp_alerts:
          - exp_labels: {severity: critical, job: sledge, instance: "lab:9640"}
            exp_annotations:
              summary: sledge-ctl at lab:9640 does not answer, so no other alert can fire.

  - name: a node that stays down, and not one that blinks
    interval: 15s
    input_series:
      - {series: 'sledge_node_up{node="enb1"}', values: 1x3 0x20}
      - {series: 'sledge_node_up{node="enb2"}', values: 1x10 0x2 1x10}
    alert_rule_test:
      - eval_time: 3m
        alertname: SledgeNodeDown
        exp_alerts:
          - exp_labels: {severity: critical, node: enb1}
            exp_annotations: {summary: "enb1 does not answer. `sledge-ctl status` says why."}

  - name: results that near their limit, unless their job is done
    interval: 15s
    input_series:
      - {series: 'sledge_slice_results_bytes{slice="ml", node="a"}', values: 0+10x10}
      - {series: 'sledge_slice_results_limit_bytes{slice="ml", node="a"}', values: 100x10}
      - {series: 'sledge_slice_results_bytes{slice="film", node="a"}', values: 95x10}
      - {series: 'sledge_slice_results_limit_bytes{slice="film", node="a"}', values: 100x10}
      - {series: 'sledge_slice_done{slice="film", node="a"}', values: 1x10}
    alert_rule_test:
      - {eval_time: 2m, alertname: SledgeResultsNearLimit}
      - eval_time: 150s
        alertname: SledgeResultsNearLimit
        exp_alerts:
          - exp_labels: {severity: warning, slice: ml, node: a}
            exp_annotations: {summary: "ml has used 90% of its storage, beyond which it is stopped."}

  - name: a deadline that draws near, and one that a host misses
    interval: 15s
    input_series:
      - {series: 'sledge_slice_deadline_timestamp_seconds{slice="kept"}', values: 700x46 stale}
      - {series: 'sledge_slice_deadline_timestamp_seconds{slice="missed"}', values: 30x60}
    alert_rule_test:
      - {eval_time: 90s, alertname: SledgeDeadlineNear}
      - eval_time: 2m
        alertname: SledgeDeadlineNear
        exp_alerts:
          - exp_labels: {severity: info, slice: kept}
            exp_annotations: {summary: kept ends within ten minutes.}
      - eval_time: 14m
        alertname: SledgeDeadlineMissed
        exp_alerts:
          - exp_labels: {severity: critical, slice: missed}
            exp_annotations:
              summary: "missed is past its deadline and still on a host. Run `sledge-ctl apply`."

  - name: a Docker that stays down, and not one that restarts
    interval: 15s
    input_series:
      - {series: 'sledge_node_containers_visible{node="enb1"}', values: 1x3 0x20}
      - {series: 'sledge_node_containers_visible{node="enb2"}', values: 1x10 0x2 1x10}
    alert_rule_test:
      - eval_time: 3m
        alertname: SledgeDockerDown
        exp_alerts:
          - exp_labels: {severity: critical, node: enb1}
            exp_annotations:
              summary: "Docker on enb1 is dead or hangs. `sledge-ctl status` says which."

  - name: a slice that has crashed, and not one that starts slowly or was removed
    interval: 15s
    input_series:
      - {series: 'sledge_slice_up{slice="crashed"}', values: 1x3 0x20}
      - {series: 'sledge_slice_up{slice="starting"}', values: _x12 0x5 1x6}
      - {series: 'sledge_slice_up{slice="removed"}', values: 1x3 0 stale}
    alert_rule_test:
      - eval_time: 4m
        alertname: SledgeSliceDown
        exp_alerts:
          - exp_labels: {severity: critical, slice: crashed}
            exp_annotations:
              summary: "crashed is admitted but not working. `sledge-ctl status` says why."

  - name: a tenant's own bug is not critical
    interval: 15s
    input_series:
      - {series: 'sledge_slice_up{slice="buggy"}', values: 0x20}
      - {series: 'sledge_slice_program_failed{slice="buggy"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: SledgeSliceDown, exp_alerts: []}
      - eval_time: 4m
        alertname: SledgeProgramFailed
        exp_alerts:
          - exp_labels: {severity: info, slice: buggy}
            exp_annotations:
              summary: "The program of buggy has failed. `sledge-ctl logs` shows its output."

  - name: programs that together burn more than the plan, and not those that burn all of it
    interval: 15s
    input_series:
      - {series: 'sledge_unit_cpu_seconds_total{node="enb1", service="lte", unit="enb"}', values: 0+30x20}
      - {series: 'sledge_unit_cpu_seconds_total{node="enb1", service="transcode", unit="a"}', values: 0+30x20}
      - {series: 'sledge_node_cpu_planned_cores{node="enb1"}', values: 3x20}
      - {series: 'sledge_unit_cpu_seconds_total{node="ap1", service="transcode", unit="b"}', values: 0+76x20}
      - {series: 'sledge_node_cpu_planned_cores{node="ap1"}', values: 5x20}
    alert_rule_test:
      - eval_time: 4m
        alertname: SledgeNodeOverBudget
        exp_alerts:
          - exp_labels: {severity: warning, node: enb1}
            exp_annotations:
              summary: >-
                The slices on enb1 burn 4.0 cores, which is more than was planned. Correct its
                collateral with `sledge-ctl calibrate`.

  - name: a plan above the node's CPU or storage, and not one that fills it
    interval: 15s
    input_series:
      - {series: 'sledge_node_cpu_planned_cores{node="enb1"}', values: 5x20}
      - {series: 'sledge_node_cpu_capacity_cores{node="enb1"}', values: 3x20}
      - {series: 'sledge_node_cpu_planned_cores{node="ap1"}', values: 5x20}
      - {series: 'sledge_node_cpu_capacity_cores{node="ap1"}', values: 5x20}
      - {series: 'sledge_node_storage_planned_bytes{node="ap2"}', values: 2000x20}
      - {series: 'sledge_node_storage_capacity_bytes{node="ap2"}', values: 1000x20}
    alert_rule_test:
      - eval_time: 3m
        alertname: SledgeNodeOverbooked
        exp_alerts:
          - exp_labels: {severity: warning, node: enb1}
            exp_annotations:
              summary: "enb1 carries more than the file now allows. Run `sledge-ctl apply`."
          - exp_labels: {severity: warning, node: ap2}
            exp_annotations:
              summary: "ap2 carries more than the file now allows. Run `sledge-ctl apply`."

  - name: the third failed apply, until ten quiet minutes have passed
    interval: 1m
    input_series:
      - {series: sledge_apply_failures_total, values: 0x11 1 2 3x15}
    alert_rule_test:
      - {eval_time: 13m, alertname: SledgeAppliesFailing}
      - eval_time: 15m
        alertname: SledgeAppliesFailing
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Three or more applies have failed in ten minutes.}
      - {eval_time: 25m, alertname: SledgeAppliesFailing}
