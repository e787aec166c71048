---
# Runs htp-bench from every load host at once against a deployed cluster, and makes one report.
- name: Benchmark the cluster
  hosts: htp_nodes:htp_load
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Find each node's admin endpoint
      ansible.builtin.import_role:
        name: htp
        tasks_from: describe
      when: htp_is_node

    - name: Wait for a healthy cluster
      ansible.builtin.import_role:
        name: htp
        tasks_from: health
      # Only root and the service can read the cluster key.
      become: true

    - name: Run the sweep and report
      ansible.builtin.import_role:
        name: htp_bench
