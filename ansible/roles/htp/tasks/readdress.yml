---
# A node binds its addresses when it starts. `htp status` would ask it at the old ones until
# `htp apply` has run, so each node is asked directly.
- name: Restart a node that has new addresses
  when:
    - htp_survey.stdout_lines | select('match', 'unbound ') | length > 0
    - htp_is_changeable and not ansible_check_mode
  block:
    - name: Stop the node
      ansible.builtin.import_tasks: stop.yml

    - name: Start the node
      ansible.builtin.import_tasks: start.yml

    - name: Wait until it has found the leader
      ansible.builtin.uri:
        url: http://{{ htp_node.admin }}/status
        use_proxy: false
      register: htp_own_status
      until: htp_own_status.json.leader | default(none) is not none
      retries: "{{ htp_health_timeout_seconds }}"
      delay: 1
