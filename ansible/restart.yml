---
# Restarts one node at a time, and stops at the first sign of trouble.
- name: Restart the nodes in turn
  hosts: htp_nodes
  gather_facts: false
  become: true
  serial: 1
  any_errors_fatal: true
  tasks:
    - name: Restart this node
      ansible.builtin.import_role:
        name: htp
        tasks_from: restart
