---
# Copies sledge_programs and sledge_libraries from your build of sledge_software, if you name one.
- name: Copy your build of {{ sledge_software }}
  vars:
    sledge_build: "{{ lookup('vars', 'sledge_' ~ sledge_software ~ '_build') }}"
    sledge_required: "{{ sledge_programs | map(attribute='name') }}"
  when: sledge_build != ''
  block:
    - name: Copy its libraries
      ansible.builtin.include_tasks: build.yml

    - name: Make the folders of its programs
      ansible.builtin.command:
        argv: [install, -d, "{{ item }}"]
        creates: "{{ item }}"
      loop: "{{ sledge_programs | map(attribute='path') | map('dirname') | select | unique }}"

    - name: Copy its programs
      ansible.builtin.copy:
        src: "{{ sledge_built[item.name] }}"
        dest: "{{ ['/usr/local/bin', item.path] | path_join }}"
        mode: "0755"
      loop: "{{ sledge_programs }}"

- name: Check that the programs are there, with their libraries
  ansible.builtin.command:
    argv:
      - sh
      - -c
      - |
        path=$(command -v -- "$1") && [ -x "$path" ] ||
          { echo "There is no $1. Set $2 to the folder of your build."; exit 1; }
        if ldd "$path" 2> /dev/null | grep 'not found'; then
          echo "Build $1 on this host's release, or add these to sledge_extra_packages."; exit 1
        fi
      - sh
      - "{{ item.path }}"
      - sledge_{{ sledge_software }}_build
    expand_argument_vars: false
  environment: "{{ sledge_cell.environment }}"
  loop: "{{ sledge_programs }}"
  changed_when: false
