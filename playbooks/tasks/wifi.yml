---
- name: Install GNU Radio, and ffmpeg for an access point's video
  ansible.builtin.apt:
    name: "{{ ['gnuradio', 'ffmpeg'] if sledge_station.access_point else ['gnuradio'] }}"
    install_recommends: false

- name: Require GNU Radio 3.10
  ansible.builtin.command:
    argv:
      - "{{ sledge_station.interpreter }}"
      - -Bsc
      - |
        from gnuradio import gr
        if (gr.major_version(), gr.api_version()) != ("3", "10"):
            raise SystemExit(f"This release has GNU Radio {gr.version()}, and WiFi needs 3.10.")
    expand_argument_vars: false
  environment: "{{ sledge_station.environment }}"
  become: false
  changed_when: false

- name: Copy your build of gr-ieee802-11 and gr-foo
  vars:
    sledge_build: "{{ sledge_wifi_build }}"
    sledge_libraries: [libgnuradio-foo.so*, libgnuradio-ieee802_11.so*]
    sledge_required: [wifi_phy_hier.py]
  when: sledge_build != ''
  block:
    - name: Copy their libraries
      ansible.builtin.include_tasks: build.yml

    - name: Find their Python packages
      ansible.builtin.find:
        paths: "{{ sledge_build | expanduser | realpath }}"
        patterns: [foo_python.*so, ieee802_11_python.*so]
        recurse: true
      delegate_to: localhost
      become: false
      register: sledge_bindings

    - name: Ask where Python looks for them
      ansible.builtin.command:
        argv:
          - "{{ sledge_station.interpreter }}"
          - -c
          - import site; print(site.getsitepackages()[0])
      check_mode: false
      changed_when: false
      register: sledge_site

    - name: Copy the packages and wifi_phy_hier
      ansible.builtin.copy:
        src: "{{ item }}"
        dest: "{{ sledge_site.stdout }}/"
        mode: "0644"
        directory_mode: "0755"
      loop: >-
        {{ sledge_bindings.files | map(attribute='path') | map('dirname')
           + [sledge_built['wifi_phy_hier.py']] }}

- name: Import the modules as a link will
  ansible.builtin.command:
    argv:
      - "{{ sledge_station.interpreter }}"
      - -Bsc
      - "{{ lookup('file', playbook_dir ~ '/files/stack.py') }}"
      - "{{ sledge_station.phy_folder }}"
      - ieee802_11
      - foo
      - wifi_phy_hier
    expand_argument_vars: false
  environment: "{{ sledge_station.environment }}"
  become: false
  changed_when: false
  failed_when: false
  register: sledge_imported

- name: Require the modules
  ansible.builtin.assert:
    that: sledge_imported.rc == 0
    fail_msg: >-
      {{ sledge_imported.stderr_lines | default([]) | last | default(sledge_imported.msg) }}.
      Set sledge_wifi_build to the prefix of gr-ieee802-11 and gr-foo, built on this host's release.
    quiet: true
  when: not ansible_check_mode
