---
# Looks under sledge_build for the files named in sledge_required, and leaves their paths in
# sledge_built. Installs the libraries there that match sledge_libraries.
- name: Look through {{ sledge_build }}
  ansible.builtin.find:
    paths: "{{ sledge_build | expanduser | realpath }}"
    patterns: "{{ sledge_required + sledge_libraries }}"
    recurse: true
  delegate_to: localhost
  become: false
  register: sledge_listing

- name: Name its files
  vars:
    sledge_paths: "{{ sledge_listing.files | map(attribute='path') | sort }}"
  ansible.builtin.set_fact:
    sledge_built: "{{ dict(sledge_paths | map('basename') | zip(sledge_paths)) }}"

- name: Require a whole build
  vars:
    sledge_missing: "{{ sledge_required | reject('in', sledge_built) }}"
  ansible.builtin.assert:
    that: not sledge_missing
    fail_msg: "{{ sledge_build }} has no {{ sledge_missing | join(', ') }}."
    quiet: true

- name: Copy the libraries
  ansible.builtin.copy:
    src: "{{ sledge_built[item] }}"
    dest: /usr/local/lib/{{ item }}
    mode: "0644"
  loop: "{{ sledge_built | reject('in', sledge_required) }}"

# srsRAN opens its radio plug-ins by their unversioned names, which ldconfig does not make.
- name: Find the links to the libraries
  ansible.builtin.find:
    paths: "{{ sledge_build | expanduser | realpath }}"
    patterns: "{{ sledge_libraries }}"
    file_type: link
    recurse: true
  delegate_to: localhost
  become: false
  register: sledge_links

- name: Link the libraries
  ansible.builtin.file:
    src: "{{ item | realpath | basename }}"
    dest: /usr/local/lib/{{ item | basename }}
    state: link
    force: true
    follow: false
  loop: "{{ sledge_links.files | map(attribute='path') }}"
  when: item | basename not in sledge_built and item | realpath | basename in sledge_built

# Every time, so that a run which was cut off after the copy is mended by the next.
- name: Index the libraries
  ansible.builtin.command: ldconfig
  changed_when: false
