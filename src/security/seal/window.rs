//! Which counters of one sender have been seen, so that no datagram is accepted twice.

/// A datagram that this many later ones have overtaken is taken for a replay.
pub const WIDTH: u64 = 2048;

pub struct Window {
    /// No counter below this is accepted.
    edge: u64,
    /// For each of the [`WIDTH`] counters from `edge` on, a bit at the counter modulo the width.
    seen: [u64; WIDTH as usize / 64],
}

impl Window {
    pub fn from_edge(edge: u64) -> Self {
        Self { edge, seen: [0; _] }
    }

    /// Tells whether the counter is new, and from now on it is not.
    pub fn accept(&mut self, counter: u64) -> bool {
        if counter < self.edge {
            return false;
        }
        let edge = self.edge.max(counter.saturating_sub(WIDTH - 1));
        // The bits of the counters that fall out go to those that come in.
        for passed in (self.edge..edge).take(WIDTH as usize) {
            let (word, bit) = place(passed);
            self.seen[word] &= !bit;
        }
        self.edge = edge;
        let (word, bit) = place(counter);
        let is_new = self.seen[word] & bit == 0;
        self.seen[word] |= bit;
        is_new
    }
}

fn place(counter: u64) -> (usize, u64) {
    ((counter % WIDTH / 64) as usize, 1 << (counter % 64))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_counter_is_accepted_once_if_it_is_above_the_edge_and_near_the_highest() {
        let mut rng = fastrand::Rng::with_seed(1);
        for edge in [0, 5, 3 * WIDTH + 1, u64::MAX - 40 * WIDTH] {
            let (mut window, mut seen, mut highest) =
                (Window::from_edge(edge), BTreeSet::new(), edge);
            for _ in 0..20_000 {
                let ahead = if rng.u8(..) == 0 { 3 * WIDTH } else { 100 };
                let counter =
                    rng.u64(highest.saturating_sub(WIDTH + 9)..=highest.saturating_add(ahead));
                highest = highest.max(counter);
                let is_new = counter >= edge && highest - counter < WIDTH && seen.insert(counter);
                assert_eq!(window.accept(counter), is_new, "{counter} of {highest}");
            }
        }
    }
}
