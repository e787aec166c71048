---
# Refuses a change that cannot be made, before any host gets the new cluster file.
- name: Refuse to change the nodes or logs of a cluster at format 1
  vars:
    htp_recorded: "{{ htp_findings[htp_filled_hosts[0]] | select('match', '(member|log) ') }}"
    htp_listed: "{{ lookup('ansible.builtin.template', 'layout.j2').splitlines() }}"
    htp_differences: "{{ htp_recorded | symmetric_difference(htp_listed) | sort }}"
  ansible.builtin.assert:
    that: htp_differences | length == 0
    fail_msg: >-
      The cluster is at format 1, whose nodes, roles and logs are fixed, but the inventory differs
      from it in: {{ htp_differences | join(', ') }}. Put the inventory back, run upgrade.yml with
      -e htp_upgrade_format=true, and then make the change.
    quiet: true
  when: htp_is_format_1

# Peers learn a node's new address from the node itself, which must know where to find them.
- name: Refuse to move several running nodes at once
  vars:
    htp_moving: "{{ htp_findings.items() | selectattr(1, 'contains', 'unbound control') | map('first') }}"
  ansible.builtin.assert:
    that: htp_moving | length <= 1
    fail_msg: >-
      The control addresses of {{ htp_moving | join(', ') }} would all change, and those nodes
      could lose each other. Change one node's address in each deploy.
    quiet: true
  when: htp_is_changeable

- name: Work out the change
  when:
    - htp_is_changeable
    - ansible_check_mode or htp_connect != '' or 'running' in htp_findings.values() | flatten
  block:
    # Status 1 may only mean that nodes are down, and deploy is about to start those.
    - name: Run htp apply --dry-run
      ansible.builtin.command:
        cmd: "{{ htp_program }} apply --dry-run --config /dev/stdin --timeout 5s {{ htp_apply_flags }}"
        stdin: "{{ lookup('ansible.builtin.template', 'cluster.toml.j2') }}"
      register: htp_plan
      changed_when: false
      failed_when: false
      check_mode: false

    - name: Require a change that the cluster accepts
      ansible.builtin.assert:
        that: htp_plan.rc == 0 or (htp_plan.rc == 1 and not ansible_check_mode and 'format 1' not in htp_plan.stderr)
        fail_msg: >-
          {{ htp_plan.stderr or htp_plan.msg }}{{ '. With Ansible, --remove is -e htp_remove=NAME,...'
          if '--remove' in htp_plan.stderr else '' }}
        quiet: true

    - name: Show the steps
      ansible.builtin.debug:
        msg: "{{ htp_plan.stdout_lines }}"
      changed_when: ansible_check_mode
      when: htp_plan.stdout != ''
