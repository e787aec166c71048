#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ht_paxos::sim::fuzz::credential(input));
