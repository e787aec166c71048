---
- name: Stop the service
  ansible.builtin.systemd_service:
    name: htp
    state: stopped
  when: htp_service_manager == 'systemd'

# start-stop-daemon exits with 1 when there is nothing to do.
- name: Stop the process
  ansible.builtin.command: >-
    start-stop-daemon --stop --retry TERM/30/KILL/5
    --remove-pidfile --pidfile {{ htp_pid_file }} --user {{ htp_user }}
  register: htp_stopped
  changed_when: htp_stopped.rc == 0
  failed_when: htp_stopped.rc not in [0, 1]
  when: htp_service_manager == 'direct'
