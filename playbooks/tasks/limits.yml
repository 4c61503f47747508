---
- name: Read the limits that radios need raised
  vars:
    sledge_floors: >-
      {{ sledge_usrps | map('extract', sledge_socket_buffers) | map('dict2items') | flatten
         + ([{'key': 'net.ipv4.ip_forward', 'value': 1}]
            if sledge_all_cells | selectattr('nat') is any else []) }}
  ansible.builtin.command: cat /proc/sys/{{ item.0 | replace('.', '/') }}
  loop: "{{ sledge_floors | groupby('key') | map('list') }}"
  loop_control:
    label: "{{ item.0 }}"
  check_mode: false
  changed_when: false
  failed_when: false  # an older kernel hides them from a container
  register: sledge_found

- name: Take the larger of what is there and what is needed
  vars:
    sledge_values: "{{ result.item.1 | map(attribute='value') + [result.stdout | int] }}"
  ansible.builtin.set_fact:
    sledge_limits: "{{ sledge_limits | default({}) | combine({result.item.0: sledge_values | max}) }}"
  loop: "{{ sledge_found.results }}"
  loop_control:
    loop_var: result
    label: "{{ result.item.0 }}"
