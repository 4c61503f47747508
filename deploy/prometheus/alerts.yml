groups:
  - name: sledge
    rules:
      - alert: SledgeExporterDown
        expr: up{job="sledge"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "sledge-ctl at {{ $labels.instance }} does not answer, so no other alert can fire."

      - alert: SledgeNodeDown
        expr: sledge_node_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} does not answer. `sledge-ctl status` says why."

      - alert: SledgeDockerDown
        expr: sledge_node_containers_visible == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Docker on {{ $labels.node }} is dead or hangs. `sledge-ctl status` says which."

      - alert: SledgeSliceDown
        expr: sledge_slice_up == 0 unless sledge_slice_program_failed
        for: 2m  # a cell may take a minute to start
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.slice }} is admitted but not working. `sledge-ctl status` says why."

      - alert: SledgeProgramFailed
        expr: sledge_slice_program_failed == 1
        labels: {severity: info}
        annotations:
          summary: "The program of {{ $labels.slice }} has failed. `sledge-ctl logs` shows its output."

      - alert: SledgeResultsNearLimit
        expr: >-
          sledge_slice_results_bytes > 0.9 * sledge_slice_results_limit_bytes
          unless sledge_slice_done == 1 unless ignoring (node) sledge_slice_program_failed
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.slice }} has used 90% of its storage, beyond which it is stopped."

      - alert: SledgeDeadlineNear
        expr: 0 < sledge_slice_deadline_timestamp_seconds - time() < 600
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.slice }} ends within ten minutes."

      - alert: SledgeDeadlineMissed
        expr: timestamp(sledge_slice_deadline_timestamp_seconds) - sledge_slice_deadline_timestamp_seconds > 30
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.slice }} is past its deadline and still on a host. Run `sledge-ctl apply`."

      - alert: SledgeNodeOverBudget
        expr: >-
          sum without (service, unit) (rate(sledge_unit_cpu_seconds_total[1m]))
          > 1.1 * sledge_node_cpu_planned_cores + 0.05
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            The slices on {{ $labels.node }} burn {{ printf "%.1f" $value }} cores, which is more
            than was planned. Correct its collateral with `sledge-ctl calibrate`.

      - alert: SledgeNodeOverbooked
        expr: >-
          sledge_node_cpu_planned_cores > 1.001 * sledge_node_cpu_capacity_cores
          or sledge_node_storage_planned_bytes > 1.001 * sledge_node_storage_capacity_bytes
          or sledge_node_memory_planned_bytes > 1.001 * sledge_node_memory_admissible_bytes
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} carries more than the file now allows. Run `sledge-ctl apply`."

      - alert: SledgeAppliesFailing
        expr: increase(sledge_apply_failures_total[10m]) > 2.5
        labels: {severity: warning}
        annotations:
          summary: Three or more applies have failed in ten minutes.
