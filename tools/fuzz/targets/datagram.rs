#![no_main]

libfuzzer_sys::fuzz_target!(
    init: ht_paxos_fuzz::spare_contradictions(),
    |input: &[u8]| ht_paxos::sim::fuzz::datagram(input)
);
