---
- name: Try sudo without a password
  ansible.builtin.command: sudo -kn true
  become: false
  check_mode: false
  changed_when: false
  failed_when: false
  register: sledge_sudo

- name: Let the login run sudo without a password
  ansible.builtin.copy:
    dest: /etc/sudoers.d/zz-sledge-{{ sledge_login | regex_replace('\W', '_') }}
    content: |
      "{{ sledge_login }}" ALL=(root) NOPASSWD: ALL
    mode: "0440"
    validate: visudo -cf %s
  when: sledge_sudo.rc != 0 and sledge_login != 'root' and sledge_grant_sudo | bool
