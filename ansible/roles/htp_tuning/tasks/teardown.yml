---
- name: Remove the tuning, whose settings last until the next boot
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop:
    - /etc/systemd/system/multi-user.target.wants/htp-tune.service
    - /etc/systemd/system/htp-tune.service
    - /etc/default/htp-tune
    - /usr/local/sbin/htp-tune
