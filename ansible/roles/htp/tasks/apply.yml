---
- name: Make the cluster match the inventory
  ansible.builtin.command: >-
    {{ htp_program }} apply --config {{ htp_config }} --timeout {{ htp_health_timeout_seconds }}s
    {{ htp_apply_flags }}
  register: htp_applied
  changed_when: htp_applied.stdout | default('') != ''
  when: inventory_hostname == htp_operator_host and htp_is_changeable

- name: Wait for the cluster
  ansible.builtin.import_tasks: health.yml
  when: not ansible_check_mode
