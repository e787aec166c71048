---
# Stops and removes the cluster. Its data stays, unless you pass -e htp_delete_data=true.
- name: Remove the cluster
  hosts: htp_nodes:htp_load
  gather_facts: false
  become: true
  tasks:
    - name: Remove the node, the programs and the cluster file
      ansible.builtin.import_role:
        name: htp
        tasks_from: teardown

    - name: Remove the host tuning
      ansible.builtin.import_role:
        name: htp_tuning
        tasks_from: teardown
      when: htp_tuning_enabled | bool
