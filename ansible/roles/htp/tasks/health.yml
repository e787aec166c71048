---
- name: Wait until every node is healthy
  ansible.builtin.command: "{{ htp_program }} status --config {{ htp_config }} --json"
  register: htp_status
  changed_when: false
  check_mode: false
  until: htp_status.rc == 0 and (htp_status.stdout | from_json).nodes | map(attribute='healthy') is all
  retries: "{{ htp_health_timeout_seconds }}"
  delay: 1
  when: htp_is_node
