---
- name: Look for Docker
  ansible.builtin.command: sh -c 'command -v docker'
  check_mode: false
  changed_when: false
  failed_when: false
  register: sledge_docker

# With what it recommends, since newer releases package the client and the builder apart.
- name: Install Docker, unless the host has one from elsewhere
  ansible.builtin.apt:
    name: docker.io
    install_recommends: true
  when: sledge_docker.rc != 0

- name: Require the service of a Docker from elsewhere
  ansible.builtin.command: >-
    sh -c 'systemctl cat docker.service > /dev/null || {
    echo "This docker has no docker.service, as a snap or podman-docker has none.
    Replace it with the package docker.io, or prepare this host by sledge-ctl doctor." >&2; exit 1; }'
  check_mode: false
  changed_when: false
  when: sledge_has_systemd and sledge_docker.rc == 0

- name: Run Docker
  ansible.builtin.systemd_service:
    name: docker
    state: started
    enabled: true
  when: sledge_has_systemd

- name: Let the login use Docker
  ansible.builtin.user:
    name: "{{ sledge_login }}"
    groups: docker
    append: true
  when: sledge_login != 'root'

- name: Install nftables, for isolating containers
  ansible.builtin.apt:
    name: nftables
    install_recommends: false
  when: sledge_isolation | default(false)

- name: Look for the images
  ansible.builtin.command:
    argv: [docker, image, inspect, "{{ item }}"]
  loop: "{{ sledge_images }}"
  changed_when: false
  failed_when: false
  register: sledge_present

- name: Build the missing images, and pull those that name a registry or an owner
  vars:
    sledge_base: "{{ ['--build-arg', 'BASE=' ~ sledge_image_base] if sledge_image_base else [] }}"
  ansible.builtin.command:
    argv: >-
      {{ ['docker', 'pull', item] if '/' in item
         else ['docker', 'build', '--tag', item] + sledge_base + ['-'] }}
    stdin: "{{ lookup('file', playbook_dir ~ '/../deploy/ffmpeg/Dockerfile') }}"
  loop: "{{ sledge_present.results | selectattr('rc', 'ne', 0) | map(attribute='item') }}"
  changed_when: true

# They are not pulled: the name of an image that you built may be a stranger's on a registry.
- name: Look for the images of container slices and presets
  ansible.builtin.command:
    argv: [docker, image, inspect, "{{ item }}"]
  loop: "{{ sledge_container_images | default([]) }}"
  check_mode: false
  changed_when: false
  failed_when: false
  register: sledge_own_images

- name: Name those that are missing
  ansible.builtin.debug:
    msg: "Build, load or pull {{ item }} on this host."
  loop: "{{ sledge_own_images.results | selectattr('rc', 'ne', 0) | map(attribute='item') }}"
