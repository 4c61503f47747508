---
# The -dev packages have one name in every release, and the libraries that they bring do not.
- name: Install what the NR agent needs, and what OCUDU and Open5GS link with
  ansible.builtin.apt:
    name:
      - curl
      - iptables
      - python3-pymongo
      - python3-websocket
      - libcurl4-gnutls-dev
      - libfftw3-single3
      - libgcrypt20
      - libidn-dev
      - libmbedtls-dev
      - libmicrohttpd-dev
      - libmongoc-dev
      - libnghttp2-14
      - libsctp1
      - libtalloc2
      - libtins-dev
      - libyaml-0-2
      - libyaml-cpp-dev
      - libzmq5
    install_recommends: false

- name: Install what a virtual cell's broker and srsue need
  ansible.builtin.apt:
    name: [libboost-program-options-dev, python3-numpy]
    install_recommends: false
  when: sledge_cell.virtual

- name: Install the programs of each build
  ansible.builtin.include_tasks: programs.yml
  vars:
    sledge_software: "{{ sledge_part.0 }}"
    sledge_programs: "{{ sledge_part.1 }}"
    sledge_libraries: [libogs*.so*, libfd*.so*, libprom*.so*, libsrsran_*.so*]
  loop: "{{ sledge_cell.programs | groupby('build') | map('list') }}"
  loop_control:
    loop_var: sledge_part
    label: "{{ sledge_part.0 }}"
