---
- name: Make the service's user
  ansible.builtin.user:
    name: "{{ htp_user }}"
    system: true
    home: /nonexistent
    create_home: false
    shell: /usr/sbin/nologin

- name: Make the data directory
  ansible.builtin.file:
    path: "{{ htp_data_dir }}"
    state: directory
    owner: "{{ htp_user }}"
    mode: "0700"

- name: Install the systemd unit
  ansible.builtin.template:
    src: htp.service.j2
    dest: "{{ htp_unit }}"
    mode: "0644"
  notify: Ask for a restart

- name: Prepare the data directory
  ansible.builtin.import_tasks: prepare.yml

- name: Start the node
  ansible.builtin.import_tasks: start.yml
  when: not (ansible_check_mode and htp_is_blank)
