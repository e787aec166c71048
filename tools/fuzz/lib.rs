//! What the targets share. Their bodies are in `src/sim/fuzz`, where `cargo test` runs them too.

use std::panic;

/// libFuzzer's hook aborts at every panic. Keeps it from those that the targets catch and allow.
pub fn spare_contradictions() {
    let abort = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        if !ht_paxos::sim::fuzz::is_contradiction(info.payload()) {
            abort(info);
        }
    }));
}
