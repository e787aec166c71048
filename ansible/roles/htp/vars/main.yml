---
htp_program: "{{ htp_bin_dir }}/htp"
htp_config: "{{ htp_config_dir }}/cluster.toml"
htp_unit: /etc/systemd/system/htp.service
htp_pid_file: /run/htp.pid
htp_is_node: "{{ inventory_hostname in groups.htp_nodes }}"
# Present once the cluster has been initialised. It is off the data disk, so it outlives one.
htp_initialised_mark: "{{ htp_config_dir }}/{{ htp_cluster }}.initialised"

# These follow from survey.yml. files/survey.sh explains the findings.
htp_findings: >-
  {{ dict(groups.htp_nodes | zip(groups.htp_nodes | map('extract', hostvars, ['htp_survey', 'stdout_lines']))) }}
htp_filled_hosts: "{{ htp_findings.items() | selectattr(1, 'contains', 'filled') | map('first') }}"
htp_is_blank: "{{ 'filled' not in htp_survey.stdout_lines }}"
htp_blank_names: >-
  {{ groups.htp_nodes | difference(htp_filled_hosts) | map('extract', hostvars, ['htp_node', 'name']) }}
# When every node is replaced, none of them has the mark, and only the other three tell of the cluster.
htp_is_new: >-
  {{ 'marked' not in htp_findings.values() | flatten
  and not (htp_remove or htp_connect or groups.htp_retired | default([])) }}
htp_is_format_1: >-
  {{ htp_filled_hosts | length > 0 and 'ht-paxos format 2' not in htp_findings.values() | flatten }}
htp_is_changeable: "{{ not htp_is_new and not htp_is_format_1 }}"

# The host that runs `htp apply`. It must be on LAN 1, and in check mode have the programs already.
htp_operator_host: >-
  {{ (htp_filled_hosts + groups.htp_nodes) | map('extract', hostvars) | selectattr('htp_node.client')
  | map(attribute='inventory_hostname') | first }}
htp_connect_flag: "{{ '--connect ' ~ htp_connect | quote if htp_connect else '' }}"
htp_apply_flags: >-
  {{ htp_connect_flag }} {{ (htp_remove.split(',') if htp_remove is string else htp_remove)
  | select | map('quote') | map('regex_replace', '^', '--remove ') | join(' ') }}
