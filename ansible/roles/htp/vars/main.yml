---
htp_program: "{{ htp_bin_dir }}/htp"
htp_config: "{{ htp_config_dir }}/cluster.toml"
htp_unit: /etc/systemd/system/htp.service
htp_pid_file: /run/htp.pid
htp_is_node: "{{ inventory_hostname in groups.htp_nodes }}"
# Present once the cluster has been initialised. It is off the data disk, so it outlives one.
htp_initialised_mark: "{{ htp_config_dir }}/{{ htp_cluster }}.initialised"
