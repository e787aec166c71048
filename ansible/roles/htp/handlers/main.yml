---
- name: Ask for a restart
  ansible.builtin.debug:
    msg: Files changed. If this node was already running, apply them with restart.yml.
  when: htp_is_node
