---
# Folders on this machine with your builds. Where one is empty, the host must have that build.
sledge_scope_build: ""
sledge_srslte_build: ""
sledge_srsran_build: ""
sledge_ocudu_build: ""
sledge_open5gs_build: ""
sledge_mongodb_build: ""
sledge_wifi_build: ""

sledge_extra_packages: []
sledge_image_base: ""
sledge_grant_sudo: true

# What UHD asks for.
sledge_socket_buffers:
  b200: {}
  b210: {}
  n210: {net.core.rmem_max: 50000000, net.core.wmem_max: 2500000}
  n310: {net.core.rmem_max: 62500000, net.core.wmem_max: 62500000}
  x300: {net.core.rmem_max: 33554432, net.core.wmem_max: 33554432}
  x310: {net.core.rmem_max: 33554432, net.core.wmem_max: 33554432}

sledge_all_cells: "{{ sledge_cells + sledge_nr_cells | default([]) }}"
sledge_has_systemd: "{{ ansible_facts.service_mgr == 'systemd' }}"
sledge_owns_kernel: "{{ 'container' not in ansible_facts.virtualization_tech_guest }}"

ansible_python_interpreter: /usr/bin/python3
# It saves round trips, and leaves no file of root's in the login's home.
ansible_pipelining: true
