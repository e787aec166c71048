---
# Three hosts, each a disseminator and a sequencer. Copy this file and put in your own hosts.
all:
  vars:
    htp_cluster: orders
    htp_lan1_interface: enp1s0f0 # batches and clients
    htp_lan2_interface: enp1s0f1 # ordering and the admin endpoint

htp_nodes:
  vars:
    htp_roles: [disseminator, sequencer]
    htp_disk: /mnt/nvme0
    htp_cores: { disseminator: [2], ordering: 3 }
    htp_tuning_irq_cores: [0, 1]
  hosts:
    a.example:
    b.example:
    c.example:
      htp_disk: /mnt/nvme1

htp_load:
  hosts:
    load1.example:
    load2.example:
