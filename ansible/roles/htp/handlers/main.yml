---
- name: Ask for a restart
  ansible.builtin.debug:
    msg: >-
      Files changed on a running node. Deploy applies changes of nodes, roles, addresses, logs and security.
      For any other, and at format 1, run restart.yml.
  when: htp_is_node and 'running' in htp_survey.stdout_lines
