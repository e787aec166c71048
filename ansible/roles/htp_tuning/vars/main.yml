---
htp_tuning_lan1: "{{ '' if htp_roles | default([]) == ['sequencer'] else htp_lan1_interface | default('') }}"
htp_tuning_interfaces: "{{ [htp_tuning_lan1, htp_lan2_interface | default('')] | select | unique }}"
