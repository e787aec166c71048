---
# `htp init` is for a new cluster only, and `htp join` for a node that an old one does not have. A
# blank member has forgotten its promises, or merely has its disk unmounted, and only the operator
# can tell which.
- name: Ask the cluster which blank nodes are its members
  when:
    - htp_is_changeable
    - htp_blank_names | difference(htp_recover.split(',')) | length > 0
  block:
    - name: Start the nodes that have data
      ansible.builtin.import_tasks: start.yml
      when: not htp_is_blank

    - name: List the members
      ansible.builtin.command:
        cmd: "{{ htp_program }} status --config /dev/stdin --json {{ htp_connect_flag }}"
        stdin: "{{ lookup('ansible.builtin.template', 'cluster.toml.j2') }}"
      register: htp_members
      changed_when: false
      check_mode: false
      until: htp_members.rc == 0 and (htp_members.stdout | from_json).membership is not none
      retries: "{{ htp_health_timeout_seconds }}"
      delay: 1
      when: inventory_hostname == htp_operator_host

- name: Prepare a blank node
  when: htp_is_blank
  vars:
    htp_is_member: >-
      {{ htp_is_format_1 or htp_name in (hostvars[htp_operator_host].htp_members.stdout | from_json).nodes
      | rejectattr('awaited') | map(attribute='name') }}
    htp_preparation: >-
      {{ 'init' if htp_is_new else 'recover' if htp_name in htp_recover.split(',')
      else 'none' if htp_is_member else 'join' }}
  block:
    - name: Refuse to initialise a member of an old cluster
      ansible.builtin.assert:
        that: htp_preparation != 'none'
        fail_msg: >-
          {{ htp_data_dir }} is empty, but the cluster is not new. If its disk is not mounted,
          mount it. If the data is lost, deploy with -e htp_recover={{ htp_name }}.
        quiet: true

    - name: Initialise, join or recover
      ansible.builtin.command: >-
        runuser -u {{ htp_user }} -- {{ htp_program }} {{ htp_preparation }}
        --config {{ htp_config }} --node {{ htp_name | quote }}
      changed_when: true

- name: Mark the cluster as initialised
  ansible.builtin.copy:
    content: "While this file exists on any node, deploy does not run `htp init`.\n"
    dest: "{{ htp_initialised_mark }}"
    mode: "0644"
  when: "'marked' not in htp_survey.stdout_lines"
