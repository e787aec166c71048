---
# Sets htp_bench_credential if the cluster has a key. Load hosts get only this, which soon expires.
- name: Grant a credential
  become: true
  ansible.builtin.shell: |
    set -eu
    grep -qx '\[security\]' {{ htp_config | quote }} || exit 0
    ! grep -qx 'plain = "send"' {{ htp_config | quote }} || exit 0
    scratch=$(mktemp -d)
    trap 'rm -r "$scratch"' EXIT
    {{ htp_program }} key grant htp-bench --config {{ htp_config | quote }} --allow read,append \
        --expires {{ htp_bench_timeout_seconds | int + 600 }}s --out "$scratch/credential" >&2
    cat "$scratch/credential"
  register: htp_bench_credential
  changed_when: false
  no_log: true
