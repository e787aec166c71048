---
- name: Delete the keys that the node no longer has
  ansible.builtin.file:
    path: "{{ htp_key_dir }}/{{ item }}.key"
    state: absent
  loop: "{{ htp_running_protection.key_ids | difference(htp_protection.key_ids) }}"

- name: Record the security that the node runs with
  ansible.builtin.copy:
    content: "security {{ htp_protection | to_json }}\n"
    dest: "{{ htp_security_record }}"
    mode: "0644"
