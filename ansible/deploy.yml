---
# Installs the cluster and starts it. Running nodes are left running: restart.yml applies changes.
- name: Install the programs and the cluster file
  hosts: htp_nodes:htp_load
  gather_facts: false
  become: true
  any_errors_fatal: true
  roles:
    - role: htp_tuning
      when: htp_tuning_enabled | bool
    - role: htp

- name: Start the nodes
  hosts: htp_nodes
  gather_facts: false
  become: true
  any_errors_fatal: true
  tasks:
    - name: Set up and start each node
      ansible.builtin.import_role:
        name: htp
        tasks_from: node
