---
- name: Make the service's user
  ansible.builtin.user:
    name: "{{ htp_user }}"
    system: true
    home: /nonexistent
    create_home: false
    shell: /usr/sbin/nologin

- name: Make the directory of the keys
  ansible.builtin.file:
    path: "{{ htp_key_dir }}"
    state: directory
    owner: "{{ htp_user }}"
    mode: "0700"
  when: htp_protection.stage != 'disabled'

# A node that has kept strangers out refuses to start at a lower stage while this file is there.
- name: Allow the step back that the inventory asks for
  ansible.builtin.file:
    path: "{{ htp_data_dir }}/secure"
    state: absent
  when: htp_running_protection.stage == 'required' and htp_protection.stage != 'required'

# A key's file is named for its id, so the cluster file switches from one set of keys to the next at once.
- name: Install the keys
  ansible.builtin.copy:
    src: "{{ item.0 }}"
    dest: "{{ htp_key_dir }}/{{ item.1 }}.key"
    owner: "{{ htp_user }}"
    mode: "0600"
  loop: "{{ htp_key_files | zip(htp_protection.key_ids) | rejectattr(1, 'eq', 'missing') }}"
  diff: false
  no_log: true
