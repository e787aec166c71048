---
# `htp init` is for a new cluster only. A blank node of an old one has forgotten its promises, or
# merely has its disk unmounted, and only the operator can tell which.
- name: Look for the mark of an initialised cluster
  ansible.builtin.stat:
    path: "{{ htp_initialised_mark }}"
  register: htp_mark

- name: Look for data
  ansible.builtin.find:
    paths: "{{ htp_data_dir }}"
    file_type: any
    excludes: lost+found
  register: htp_data

- name: Prepare a blank node
  when: htp_data.matched == 0
  vars:
    htp_marks: "{{ groups.htp_nodes | map('extract', hostvars, ['htp_mark', 'stat', 'exists']) }}"
    htp_is_new: "{{ htp_marks is not any }}"
  block:
    - name: Refuse to initialise a node of an old cluster
      ansible.builtin.assert:
        that: htp_is_new or htp_name in htp_recover.split(',')
        fail_msg: >-
          {{ htp_data_dir }} is empty, but the cluster is not new. If its disk is not mounted,
          mount it. If the data is lost, deploy with -e htp_recover={{ htp_name }}.
        quiet: true

    - name: Initialise or recover
      ansible.builtin.command: >-
        runuser -u {{ htp_user }} -- {{ htp_program }} {{ 'init' if htp_is_new else 'recover' }}
        --config {{ htp_config }} --node {{ htp_name | quote }}
      changed_when: true

- name: Mark the cluster as initialised
  ansible.builtin.copy:
    content: "While this file exists on any node, deploy does not run `htp init`.\n"
    dest: "{{ htp_initialised_mark }}"
    mode: "0644"
