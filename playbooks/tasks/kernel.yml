---
- name: Choose the modules
  ansible.builtin.set_fact:
    sledge_modules: "{{ ['tun', 'sctp'] if sledge_all_cells else ['tun'] }}"

- name: Make the folder of modules to load at boot
  ansible.builtin.file:
    path: /etc/modules-load.d
    state: directory
    mode: "0755"

- name: Load the modules at boot
  ansible.builtin.lineinfile:
    path: /etc/modules-load.d/sledge.conf
    line: "{{ item }}"
    create: true
    mode: "0644"
  loop: "{{ sledge_modules }}"

- name: Load the modules now
  ansible.builtin.command: modprobe --verbose {{ item }}
  loop: "{{ sledge_modules }}"
  register: sledge_loaded
  changed_when: "'insmod' in sledge_loaded.stdout"
  when: sledge_owns_kernel | bool

# The last file by name wins, and uhd-host ships one whose wmem_max is too low for an X310.
- name: Keep the limits over a reboot
  ansible.builtin.lineinfile:
    path: /etc/sysctl.d/zz-sledge.conf
    regexp: "^{{ item.key | regex_escape }} ="
    line: "{{ item.key }} = {{ item.value }}"
    create: true
    mode: "0644"
  loop: "{{ sledge_limits | default({}) | dict2items }}"

- name: Raise the limits now
  ansible.builtin.shell: >-
    [ "$(sysctl -n {{ item.key }})" -ge {{ item.value }} ] || sysctl -w {{ item.key }}={{ item.value }}
  loop: "{{ sledge_limits | default({}) | dict2items }}"
  register: sledge_raised
  changed_when: sledge_raised.stdout != ''
  when: sledge_owns_kernel | bool
