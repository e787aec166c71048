---
# Five disseminators, three sequencers on LAN 2 alone, and a learner that follows one log.
# Copy this file and put in your own hosts.
all:
  vars:
    htp_cluster: orders
    htp_lan1_interface: enp1s0f0 # batches and clients
    htp_lan2_interface: enp1s0f1 # ordering and the admin endpoint
    htp_mtu: 9000 # both switches must pass jumbo frames
    htp_multicast:
      data: 239.77.1.1:7500
      votes: 239.77.2.1:7600
      decisions: 239.77.2.2:7601
    htp_logs:
      - { name: default, retain: 100GiB }
      - { name: audit, multicast: "239.77.1.2:7510" }

htp_nodes:
  vars:
    htp_disk: /mnt/nvme0
    htp_tuning_irq_cores: [0, 1]
  children:
    disseminators:
      vars:
        htp_roles: [disseminator]
        htp_cores: { disseminator: [2, 3], ordering: 4 }
      hosts:
        d[1:5].example:
    sequencers:
      vars:
        htp_roles: [sequencer]
        htp_cores: { ordering: 2 }
        htp_lan2_interface: eno1
      hosts:
        s[1:3].example:
    learners:
      vars:
        htp_roles: [learner]
        htp_node_logs: [audit]
      hosts:
        archive.example:

htp_load:
  hosts:
    load[1:3].example:
