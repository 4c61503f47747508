---
- name: Ask who logs in
  ansible.builtin.raw: id -un
  become: false
  check_mode: false
  changed_when: false
  register: sledge_id

- name: Remember the login
  ansible.builtin.set_fact:
    sledge_login: "{{ sledge_id.stdout_lines | last }}"

# sudo-rs rewords the prompt for a password, so Ansible would wait for it in vain.
- name: Look for the classic sudo beside sudo-rs
  ansible.builtin.raw: sh -c 'sudo --version 2>&1 | grep -q sudo-rs && command -v sudo.ws'
  become: false
  check_mode: false
  changed_when: false
  failed_when: false
  register: sledge_classic_sudo

- name: Become root through it
  ansible.builtin.set_fact:
    ansible_become_exe: "{{ sledge_classic_sudo.stdout_lines | last }}"
  when: sledge_classic_sudo.rc == 0 and ansible_become_exe is undefined

- name: Install the Python that Ansible needs
  ansible.builtin.raw: >-
    sh -c '[ -x /usr/bin/python3 ] || { export DEBIAN_FRONTEND=noninteractive;
    apt-get -qq update && apt-get -qq install python3 && echo installed python3; }'
  register: sledge_python
  changed_when: "'installed python3' in sledge_python.stdout"

- name: Gather facts
  ansible.builtin.setup:
    gather_subset: [min, virtual]

- name: Require Debian or Ubuntu
  ansible.builtin.assert:
    that: ansible_facts.os_family == 'Debian'
    fail_msg: This host runs {{ ansible_facts.distribution }}. Prepare it by `sledge-ctl doctor`.
    quiet: true

- name: Refresh the package lists
  ansible.builtin.apt:
    update_cache: true
  changed_when: false

- name: Install psutil
  ansible.builtin.apt:
    name: python3-psutil
    install_recommends: false

- name: Look for workdirs that the login cannot use
  ansible.builtin.command:
    argv: [test, -w, "{{ item }}", -o, -w, "{{ item }}/{{ sledge_testbed }}"]
    expand_argument_vars: false
  loop: "{{ sledge_workdirs | select('match', '/') }}"
  become: false
  check_mode: false
  changed_when: false
  failed_when: false
  register: sledge_usable

# A workdir that exists keeps its owner, since it may be shared.
- name: Give the login a folder in each
  ansible.builtin.file:
    path: "{{ item }}/{{ sledge_testbed }}"
    state: directory
    owner: "{{ sledge_login }}"
    mode: "0755"
  loop: "{{ sledge_usable.results | selectattr('rc', 'ne', 0) | map(attribute='item') }}"

- name: Make the folder of logind's settings
  ansible.builtin.file:
    path: /etc/systemd/logind.conf.d
    state: directory
    mode: "0755"

# Lingering would not do: KillUserProcesses ends a session's processes all the same.
- name: Let the login's processes outlive its sessions
  ansible.builtin.copy:
    dest: /etc/systemd/logind.conf.d/sledge-{{ sledge_login }}.conf
    content: |
      [Login]
      KillExcludeUsers=root {{ sledge_login }}
    mode: "0644"
  notify: Reload logind
