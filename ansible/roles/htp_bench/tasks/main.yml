---
- name: Require load hosts
  ansible.builtin.assert:
    that: groups.htp_load | default([]) | length > 0
    fail_msg: The inventory has no hosts in the group htp_load. A node may be one too.
    quiet: true

- name: Name this run # noqa: run-once[task] (the play's strategy is linear)
  ansible.builtin.set_fact:
    htp_bench_dir: "{{ htp_bench_results }}/{{ now(utc=true, fmt='%Y-%m-%dT%H%M%SZ') }}"
  run_once: true

- name: Make its directory # noqa: run-once[task]
  ansible.builtin.file:
    path: "{{ htp_bench_dir }}/counters"
    state: directory
    mode: "0755"
  delegate_to: localhost
  run_once: true

- name: Get a credential for the load hosts
  ansible.builtin.import_tasks: credential.yml
  when: inventory_hostname == groups.htp_nodes[0]

- name: Save the counters before the load
  ansible.builtin.import_tasks: counters.yml
  vars:
    htp_bench_moment: before
  when: htp_is_node

- name: Apply the load
  ansible.builtin.import_tasks: load.yml
  when: inventory_hostname in groups.htp_load

- name: Save the counters after the load
  ansible.builtin.import_tasks: counters.yml
  vars:
    htp_bench_moment: after
  when: htp_is_node

- name: Merge the load hosts' results # noqa: run-once[task]
  ansible.builtin.command:
    argv: "{{ [htp_build_dir ~ '/htp-bench', 'report'] + htp_bench_runs + ['--out', htp_bench_dir] }}"
  vars:
    htp_bench_runs: "{{ [htp_bench_dir ~ '/load'] | product(groups.htp_load) | map('path_join') }}"
  register: htp_bench_report
  changed_when: true
  delegate_to: localhost
  run_once: true

- name: Show the report # noqa: run-once[task]
  ansible.builtin.debug:
    msg: "{{ htp_bench_report.stdout }}\n\nThe report is in {{ htp_bench_dir }}"
  run_once: true
