---
- name: Start the service
  ansible.builtin.systemd_service:
    name: htp
    state: started
    enabled: true
    daemon_reload: true
  when: htp_service_manager == 'systemd'

# start-stop-daemon exits with 1 when there is nothing to do.
- name: Start the process
  ansible.builtin.command: >-
    start-stop-daemon --start --background --output /var/log/htp.log --chuid {{ htp_user }}
    --make-pidfile --pidfile {{ htp_pid_file }} --user {{ htp_user }} --startas {{ htp_program }}
    -- serve --config {{ htp_config }} --node {{ htp_name | quote }}
  register: htp_started
  changed_when: htp_started.rc == 0
  failed_when: htp_started.rc not in [0, 1]
  when: htp_service_manager == 'direct'
