---
# The -dev packages have one name in every release, and the libraries that they bring do not.
- name: Install what srsLTE links with
  ansible.builtin.apt:
    name:
      - libboost-program-options-dev
      - libconfig++-dev
      - libfftw3-single3
      - libmbedtls-dev
      - libsctp1
      - libzmq5
    install_recommends: false

- name: Install NumPy, with which a virtual cell's broker adds the UEs' samples
  ansible.builtin.apt:
    name: python3-numpy
    install_recommends: false
  when: "'zmq' in sledge_cell.drivers | default([])"

- name: Install iptables, for NAT
  ansible.builtin.apt:
    name: iptables
    install_recommends: false
  when: sledge_cell.nat

- name: Install the programs of {{ sledge_cell.stack }}
  ansible.builtin.include_tasks: programs.yml
  vars:
    sledge_software: "{{ sledge_cell.stack }}"
    sledge_programs: "{{ sledge_cell.programs }}"
    sledge_libraries: [libsrslte_*.so*, libsrsran_*.so*]

# srsRAN skips a plug-in that it cannot load, and then finds no radio. SCOPE has no plug-ins.
- name: Check that srsenb can load the plug-ins of its radios
  ansible.builtin.command:
    argv:
      - sh
      - -c
      - |
        core=$(ldd "$(command -v -- "$1")" | sed -n 's/.*libsrsran_rf\.so.* => \(.*\) (0x.*/\1/p')
        grep -qas register_plugin "$core" || exit 0
        grep -qaF "$2" "$core" || { echo "$1 was built without $2."; exit 1; }
        plugin=$(dirname "$core")/$2
        [ -e "$plugin" ] || { echo "There is no $plugin, so $1 would find no radio."; exit 1; }
        if ldd "$plugin" | grep 'not found'; then
          echo "Build $2 on this host's release, or add these to sledge_extra_packages."; exit 1
        fi
      - sh
      - "{{ sledge_cell.programs[0].path }}"
      - libsrsran_rf_{{ item }}.so
    expand_argument_vars: false
  environment: "{{ sledge_cell.environment }}"
  loop: "{{ sledge_cell.drivers | default([]) }}"
  changed_when: false
  when: sledge_cell.stack == 'srsran'
