---
- name: Install CA certificates, for https origins
  ansible.builtin.apt:
    name: ca-certificates
    install_recommends: false

- name: Look for nginx
  ansible.builtin.stat:
    path: /usr/sbin/nginx
  register: sledge_nginx

# Slices start their own nginx. The package's would serve a welcome page on port 80.
- name: Install nginx, unless the host has one
  ansible.builtin.apt:
    name: nginx
    install_recommends: false
    policy_rc_d: 101
  when: not sledge_nginx.stat.exists
  notify: Keep the packaged nginx off
