---
# A node reads its keys when it starts. The next stage is safe only once every node runs with this one.
- name: Restart a node whose security has changed
  when: "'running' in htp_survey.stdout_lines and htp_protection != htp_running_protection and not ansible_check_mode"
  block:
    - name: Restart the node
      ansible.builtin.import_tasks: restart.yml

    - name: Record its security
      ansible.builtin.import_tasks: secured.yml
