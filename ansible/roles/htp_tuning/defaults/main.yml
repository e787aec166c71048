---
htp_tuning_enabled: true
htp_tuning_socket_buffer_bytes: 16777216
# An empty value leaves that setting alone.
htp_tuning_mtu: "{{ htp_mtu | default('') }}"
htp_tuning_irq_cores: []
htp_tuning_governor: performance
