---
# Sets htp_protection: the stage of security that this run installs, and the ids of its keys. Makes
# the key of a new cluster on the controller, and refuses a step that running nodes could not follow.
- name: Settle the cluster's security # noqa: run-once[task] (the play's strategy is linear)
  run_once: true
  delegate_to: localhost
  become: false
  block:
    - name: Check the setting
      ansible.builtin.assert:
        that: htp_security in ['auto'] + htp_security_stages
        fail_msg: htp_security must be auto, {{ htp_security_stages | join(', ') }}.
        quiet: true

    # With `auto`, programs of the first release make a cluster without a key, since they have no security.
    - name: Make the cluster key
      when:
        - htp_security != 'disabled' and htp_key_file is not exists
        - htp_running_stages in [[], ['disabled']]
        - htp_security != 'auto' or htp_is_new
      ansible.builtin.command:
        argv: ["{{ htp_build_dir }}/htp", key, new, --out, "{{ htp_key_file }}"]
      register: htp_made_key
      changed_when: htp_made_key.rc == 0
      failed_when: htp_made_key.rc != 0 and not (htp_security == 'auto' and 'unrecognized subcommand' in htp_made_key.stderr)

    - name: Look at the key files
      ansible.builtin.stat:
        path: "{{ item }}"
        checksum_algorithm: sha256
        follow: true
      loop: "{{ htp_key_files }}"
      register: htp_key_stats

    - name: Note the stage and the keys
      vars:
        htp_files: "{{ htp_key_stats.results | map(attribute='stat') }}"
        htp_stage: >-
          {{ htp_security if htp_security != 'auto' else htp_running_stages[-1] if htp_running_stages
          else 'required' if htp_files[0].exists else 'disabled' }}
      ansible.builtin.set_fact:
        htp_protection:
          stage: "{{ htp_stage }}"
          # A key's id is the start of its file's hash, which gives nothing away.
          key_ids: >-
            {{ [] if htp_stage == 'disabled' else htp_files | map(attribute='checksum', default='missing')
            | map('truncate', 16, true, '', 0) }}

    - name: Require the key files
      ansible.builtin.assert:
        that: "'missing' not in htp_protection.key_ids or (ansible_check_mode and htp_running_stages in [[], ['disabled']])"
        fail_msg: >-
          The cluster needs {{ htp_key_files | join(' and ') }} on this machine. A key that the cluster has is in
          {{ htp_key_dir }} on every node; `htp key new --out FILE` makes a new one.
        quiet: true

- name: Refuse a step that would cut this node off from the others
  vars:
    htp_steps: "{{ htp_security_stages.index(htp_protection.stage) - htp_security_stages.index(htp_running_protection.stage) }}"
    htp_old_ids: "{{ htp_running_protection.key_ids }}"
    htp_new_ids: "{{ htp_protection.key_ids }}"
  ansible.builtin.assert:
    that:
      - htp_steps | abs <= 1
      - not htp_old_ids or not htp_new_ids or (htp_new_ids[0] in htp_old_ids and htp_old_ids[0] in htp_new_ids)
    fail_msg: >-
      {{ 'This node runs with htp_security=' ~ htp_running_protection.stage ~ '. Deploy each stage in turn: '
      ~ htp_security_stages | join(', ') ~ '.' if htp_steps | abs > 1
      else 'This node runs with another key. Deploy the new one as htp_other_key_file, then swap the two, then drop the old one.' }}
    quiet: true
  when: htp_is_node and 'running' in htp_survey.stdout_lines
