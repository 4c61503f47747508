---
# sledge-ctl inventory testbed.yaml > inventory.yml
# ansible-playbook -i inventory.yml playbooks/prepare.yml
- name: Prepare the hosts of a testbed
  hosts: sledge
  gather_facts: false
  force_handlers: true
  become: "{{ sledge_login | default('root') != 'root' }}"

  tasks:
    - name: Prepare the login
      ansible.builtin.import_tasks: tasks/login.yml

    # Before any package: uhd-host may set socket buffers as it installs, even to lower them.
    - name: Read the kernel's limits
      ansible.builtin.import_tasks: tasks/limits.yml

    - name: Give the login sudo, for radios and for isolating containers
      ansible.builtin.import_tasks: tasks/sudo.yml
      when: sledge_all_cells + sledge_stations != [] or sledge_isolation | default(false)

    - name: Prepare for radios
      ansible.builtin.import_tasks: tasks/radios.yml
      when: sledge_all_cells + sledge_stations != []

    - name: Prepare for LTE
      ansible.builtin.include_tasks: tasks/lte.yml
      loop: "{{ sledge_cells | unique }}"
      loop_control:
        loop_var: sledge_cell
        label: "{{ sledge_cell.stack }}"

    - name: Prepare for NR
      ansible.builtin.include_tasks: tasks/nr.yml
      loop: "{{ sledge_nr_cells | default([]) | unique }}"
      loop_control:
        loop_var: sledge_cell
        label: "{{ sledge_cell.programs[0].path }}"

    - name: Prepare for WiFi
      ansible.builtin.include_tasks: tasks/wifi.yml
      loop: "{{ sledge_stations | unique }}"
      loop_control:
        loop_var: sledge_station
        label: "{{ sledge_station.interpreter }}"

    - name: Prepare for caches and video
      ansible.builtin.import_tasks: tasks/nginx.yml
      when: "'sledge_cache' in group_names or sledge_stations | selectattr('access_point') is any"

    - name: Prepare for containers and transcoders
      ansible.builtin.import_tasks: tasks/docker.yml
      when: "'sledge_container' in group_names or 'sledge_transcode' in group_names"

  handlers:
    # A restart could end the desktop of whoever is logged in.
    - name: Reload logind
      ansible.builtin.command:
        cmd: systemctl kill --signal=HUP systemd-logind
        removes: /run/systemd/seats
      when: sledge_has_systemd

    - name: Keep the packaged nginx off
      ansible.builtin.systemd_service:
        name: nginx
        enabled: false
      when: sledge_has_systemd
