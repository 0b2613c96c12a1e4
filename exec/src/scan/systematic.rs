//! Systematic sampling, which takes rows at even steps from a random start.
//!
//! The sample grows in phases. Each phase takes even steps among the rows that earlier phases left, so every
//! row has the same chance, and none is taken twice.

use ballparkdb_catalog::mix;

/// One phase, which takes `size` of the `rows` rows that earlier phases left. Its step, `rows / size`, need not
/// be whole.
#[derive(Clone, Copy)]
struct Phase {
    rows: u128,
    size: u128,
    /// The random start, which is less than `rows`.
    start: u128,
}

impl Phase {
    /// Returns the position, among this phase's rows, of the one that it takes at `index`.
    fn taken(self, index: u128) -> u128 {
        ((index + 1) * self.rows - self.start).div_ceil(self.size) - 1
    }

    /// Returns the position, among this phase's rows, of the one that it leaves at `index`.
    fn left(self, index: u128) -> u128 {
        (index * self.rows + self.start) / (self.rows - self.size)
    }
}

/// A systematic sample of row numbers.
#[derive(Clone)]
pub struct Systematic {
    phases: Vec<Phase>,
    seed: u64,
}

impl Systematic {
    pub fn new(seed: u64) -> Self {
        Self { phases: Vec::new(), seed }
    }

    /// Adds the phase that brings the sample to `size` rows, out of a population of `rows`.
    pub fn grow_to(&mut self, size: u64, rows: u64) {
        let drawn: u128 = self.phases.iter().map(|phase| phase.size).sum();
        if u128::from(size) > drawn {
            let rows = u128::from(rows) - drawn;
            let size = u128::from(size) - drawn;
            let start = u128::from(mix(self.seed, self.phases.len() as u64)) % rows;
            self.phases.push(Phase { rows, size, start });
        }
    }

    /// Returns the row at this draw, which must be less than the size that the sample has grown to.
    pub fn nth(&self, draw: u64) -> u64 {
        let mut index = u128::from(draw);
        let mut phase = 0;
        while index >= self.phases[phase].size {
            index -= self.phases[phase].size;
            phase += 1;
        }
        let among_those_left = self.phases[phase].taken(index);
        self.phases[..phase].iter().rfold(among_those_left, |row, earlier| earlier.left(row)) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn phases_take_even_steps_and_in_the_end_every_row_once(rows in 8u64..2000, step in 2u64..8, seed: u64) {
            let rows = rows * step;
            let mut draw = Systematic::new(seed);
            [rows / step, rows * 2 / 3, rows].into_iter().for_each(|size| draw.grow_to(size, rows));
            let mut all: Vec<u64> = (0..rows).map(|index| draw.nth(index)).collect();
            assert!(all[..(rows / step) as usize].windows(2).all(|pair| pair[1] - pair[0] == step));
            all.sort_unstable();
            assert!(all.into_iter().eq(0..rows));
        }
    }
}
