---
- name: Take no node down while another is unwell
  ansible.builtin.import_tasks: health.yml

- name: Stop the node
  ansible.builtin.import_tasks: stop.yml

- name: Start the node
  ansible.builtin.import_tasks: start.yml

- name: Wait for it to rejoin
  ansible.builtin.import_tasks: health.yml
