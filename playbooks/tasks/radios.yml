---
- name: Install the tools that radio slices run
  ansible.builtin.apt:
    name: "{{ [sledge_tools, sledge_for_usrps, sledge_extra_packages] | flatten }}"
    install_recommends: false
  vars:
    sledge_tools: [iproute2, iputils-ping, kmod, procps]
    sledge_for_usrps: "{{ ['uhd-host'] if sledge_usrps else [] }}"

- name: Set up the kernel
  ansible.builtin.import_tasks: kernel.yml
