---
# Sets htp_survey, from which vars/main.yml works out what the cluster needs.
- name: Look at the node's directory and process
  vars:
    htp_addresses: >-
      {{ htp_node.items() | selectattr(0, 'in', htp_ports) | selectattr(1) | map('join', '=') }}
  ansible.builtin.command:
    argv: "{{ ['sh', '-s', htp_initialised_mark, htp_security_record, htp_data_dir] + htp_addresses }}"
    stdin: "{{ lookup('ansible.builtin.file', 'survey.sh') }}"
  register: htp_survey
  changed_when: false
  check_mode: false
