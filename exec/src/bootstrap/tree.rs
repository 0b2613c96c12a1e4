//! Pol and Jermaine's resample tree, which computes on demand how many times a row appears in each resample.
//!
//! Resampling `n` rows is like throwing `n` balls at them at random; the counts have a multinomial distribution. The
//! root of a binary tree holds all the rows and all the balls. Each node divides its rows in two, and draws from the
//! binomial distribution how many of its balls go to each side. The balls that reach a single row are that row's count.
//!
//! A node's random draw is seeded by its position in the tree. So any node can be discarded and later computed again
//! with the same result, and the tree never has to be stored whole.

use crate::limits::RESAMPLE_TREE_BYTES;
use ballparkdb_catalog::{Memory, Reservation, mix};
use multiversion::multiversion;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Binomial, Distribution};

/// The number of resamples that one tree computes together.
pub const LANES: usize = 128;
/// Up to this many balls are divided evenly with one random bit each, which is faster than drawing from the binomial
/// distribution.
const MOST_TOSSED: u32 = 2048;

/// A number of balls for each resample.
pub type Counts = [u32; LANES];

/// A 32-bit integer hash, which is narrow so that it vectorises well.
#[inline(always)]
fn scramble(x: u32) -> u32 {
    let x = (x ^ (x >> 16)).wrapping_mul(0x21f0_aaad);
    let x = (x ^ (x >> 15)).wrapping_mul(0x735a_2d97);
    x ^ (x >> 15)
}

/// Tosses a fair coin for each of the `balls` in each lane, and stores the number of heads. No lane has more than
/// `most` balls.
#[multiversion(targets("x86_64+avx2"))]
fn heads(balls: &Counts, most: u32, key: u64, heads: &mut Counts) {
    heads.fill(0);
    for tossed in (0..most).step_by(u32::BITS as usize) {
        let key = mix(key, tossed.into());
        for lane in 0..LANES {
            let bits =
                scramble(scramble((key as u32).wrapping_add(lane as u32)) ^ (key >> 32) as u32);
            let unused = u32::BITS - balls[lane].saturating_sub(tossed).min(u32::BITS);
            heads[lane] += bits.checked_shr(unused).unwrap_or(0).count_ones();
        }
    }
}

/// A node on the path from the root to the row that was last asked for.
#[derive(Clone)]
struct Node {
    /// The root is 1, and the children of `i` are `2i` and `2i + 1`.
    id: usize,
    /// The first of the node's rows, which are consecutive.
    start: u32,
    rows: u32,
    /// The balls that go to the left child and to the right child.
    children: [Counts; 2],
}

impl Node {
    /// The rows of the left child. This is a power of two, so only the nodes on the tree's right edge divide unevenly.
    fn left_rows(&self) -> u32 {
        self.rows.next_power_of_two() / 2
    }
}

/// The counts of one table's rows in a block of resamples.
pub struct ResampleTree {
    key: u64,
    rows: u32,
    root: Counts,
    /// The path to the row that was last asked for, of which the first `depth` nodes are valid.
    path: Vec<Node>,
    depth: usize,
    /// A cache of the left child's balls, indexed by node id. It covers the nodes nearest the root, which have the most
    /// balls and so cost most to compute.
    kept: Vec<Option<Box<Counts>>>,
    _reservation: Reservation,
}

impl ResampleTree {
    /// Creates the tree for a table of so many `rows`, whose resamples are determined by `key`.
    ///
    /// If memory is short, fewer nodes are cached, and the counts are the same. With `comes_in_order`, the caller will
    /// ask for rows in ascending order, which needs no cache.
    pub fn new(rows: u32, key: u64, comes_in_order: bool, memory: &Memory) -> Self {
        let each = size_of::<Counts>() + size_of::<usize>();
        let mut kept =
            if comes_in_order { 0 } else { (RESAMPLE_TREE_BYTES / each).min(2 * rows as usize) };
        let mut reservation = memory.open();
        while reservation.grow(kept * each).is_err() && kept > 0 {
            kept /= 2;
        }
        let path = vec![
            Node { id: 0, start: 0, rows: 0, children: [[0; LANES]; 2] };
            u32::BITS as usize + 1
        ];
        Self {
            key,
            rows,
            root: [rows; LANES],
            path,
            depth: 0,
            kept: vec![None; kept],
            _reservation: reservation,
        }
    }

    /// Extends the path with the child of its last node on this `side`, where 0 is left. If the path is empty, adds the
    /// root.
    fn descend(&mut self, side: usize) {
        let (above, [node, ..]) = self.path.split_at_mut(self.depth) else {
            unreachable!("the path has room for the deepest node")
        };
        let balls = above.last().map_or(&self.root, |parent| &parent.children[side]);
        match above.last() {
            None => {
                node.id = 1;
                node.start = 0;
                node.rows = self.rows;
            }
            Some(parent) if side == 0 => {
                node.id = 2 * parent.id;
                node.start = parent.start;
                node.rows = parent.left_rows();
            }
            Some(parent) => {
                node.id = 2 * parent.id + 1;
                node.start = parent.start + parent.left_rows();
                node.rows = parent.rows - parent.left_rows();
            }
        }
        let key = mix(self.key, node.id as u64);
        let share = f64::from(node.left_rows()) / f64::from(node.rows);
        let [left, right] = &mut node.children;
        match self.kept.get_mut(node.id) {
            Some(Some(kept)) => *left = **kept,
            slot => {
                let most = balls.iter().copied().max().unwrap_or(0);
                if share == 0.5 && most <= MOST_TOSSED {
                    heads(balls, most, key, left);
                } else {
                    let mut rng = SmallRng::seed_from_u64(key);
                    *left = balls.map(|balls| {
                        Binomial::new(balls.into(), share).expect("a share").sample(&mut rng) as u32
                    });
                }
                slot.into_iter().for_each(|slot| *slot = Some(Box::new(*left)));
            }
        }
        (0..LANES).for_each(|lane| right[lane] = balls[lane] - left[lane]);
        self.depth += 1;
    }

    /// The number of times that a row appears in each resample. This is fastest for a row near the previous one, as the
    /// two share most of their path.
    pub fn counts(&mut self, row: u32) -> &Counts {
        if self.rows == 1 {
            return &self.root;
        }
        let holds = |node: &Node| row.wrapping_sub(node.start) < node.rows;
        while self.depth > 1 && !holds(&self.path[self.depth - 1]) {
            self.depth -= 1;
        }
        if self.depth == 0 {
            self.descend(0);
        }
        loop {
            let node = &self.path[self.depth - 1];
            let side = usize::from(row - node.start >= node.left_rows());
            if [node.left_rows(), node.rows - node.left_rows()][side] == 1 {
                return &self.path[self.depth - 1].children[side];
            }
            self.descend(side);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all_counts(rows: u32, key: u64) -> Vec<Counts> {
        let mut tree = ResampleTree::new(rows, key, true, &Memory::new(0));
        (0..rows).map(|row| *tree.counts(row)).collect()
    }

    proptest::proptest! {
        #[test]
        fn any_order_and_any_memory_give_one_resample(rows in 1u32..700, key: u64, bytes in 0usize..100_000) {
            let all = all_counts(rows, key);
            let memory = Memory::new(bytes);
            assert!((0..LANES).all(|lane| all.iter().map(|counts| counts[lane]).sum::<u32>() == rows));
            let mut tree = ResampleTree::new(rows, key, false, &memory);
            for row in (0..100).map(|draw| (mix(key, draw) % u64::from(rows)) as u32) {
                assert_eq!(*tree.counts(row), all[row as usize]);
            }
        }
    }

    /// A count is nearly Poisson with mean 1, and unrelated to those of the next row and the next resample.
    #[test]
    fn counts_are_those_of_independent_throws() {
        let all = all_counts(20_011, 1);
        let flat = all.as_flattened();
        let mean = |of: &dyn Fn(usize) -> f64| {
            (0..flat.len() - LANES).map(of).sum::<f64>() / (flat.len() - LANES) as f64
        };
        for (count, share) in [(0, 1.0), (1, 1.0), (2, 0.5), (3, 1.0 / 6.0), (4, 1.0 / 24.0)] {
            assert!(
                (mean(&|at| f64::from(flat[at] == count)) - share / 1f64.exp()).abs() < 0.0012,
                "{count}"
            );
        }
        for gap in [1, LANES] {
            // Four standard deviations.
            assert!(
                (mean(&|at| f64::from(flat[at] * flat[at + gap])) - 1.0).abs() < 0.0025,
                "{gap}"
            );
        }
    }
}
