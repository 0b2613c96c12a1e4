//! Traces a cell that is too wide back to the inner estimates that make it so.
//!
//! Every estimated cell has a node in a graph, whose edges lead to the cells that it was computed from. An edge's
//! weight is what that operand adds to the cell's margin. If a cell must narrow by a factor, so must its heaviest
//! operand, and the others until they add no more than that one then does. A group that the result does not use thus
//! gets no rows.
//!
//! This affects only how many rows are read, and never an interval.

use std::ops::Range;

/// The index of a node. Operands have lower ones than their results.
pub type Node = u32;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// An inner estimate.
    Estimate,
    /// A value that narrows as its operands do.
    Combination,
    /// A comparison or a rank, which may stay in doubt however precise its operands are. It asks only that the inner
    /// estimates behind it meet the bound.
    Decision,
}

struct Entry {
    kind: Kind,
    /// How many times too wide for the bound the inner estimate is that weighs most in this node.
    excess: f64,
    edges: Range<usize>,
}

#[derive(Default)]
pub struct Attribution {
    entries: Vec<Entry>,
    edges: Vec<(Node, f64)>,
}

impl Attribution {
    pub fn memory(&self) -> usize {
        size_of_val(&self.entries[..]) + size_of_val(&self.edges[..])
    }

    /// Adds an inner estimate whose interval is `excess` times too wide for the bound.
    pub fn estimate(&mut self, excess: f64) -> Node {
        self.add(Kind::Estimate, excess, self.edges.len())
    }

    /// Adds a value that is computed from these operands, each with its weight.
    pub fn combination(&mut self, operands: impl IntoIterator<Item = (Node, f64)>) -> Node {
        let first = self.edges.len();
        let known = |weight: f64| if weight.is_nan() { f64::INFINITY } else { weight };
        self.edges.extend(operands.into_iter().map(|(node, weight)| (node, known(weight))));
        if let [(only, _)] = self.edges[first..] {
            self.edges.pop();
            return only;
        }
        let heaviest = self.edges[first..].iter().max_by(|a, b| a.1.total_cmp(&b.1));
        let excess = heaviest.map_or(0.0, |&(node, _)| self.entries[node as usize].excess);
        self.add(Kind::Combination, excess, first)
    }

    /// Adds a decision that rests on these operands. One that is settled has none.
    pub fn decision(&mut self, operands: impl IntoIterator<Item = Node>) -> Node {
        let first = self.edges.len();
        self.edges.extend(operands.into_iter().map(|node| (node, 1.0)));
        let each = self.edges[first..].iter().map(|&(node, _)| self.entries[node as usize].excess);
        self.add(Kind::Decision, each.fold(0.0, f64::max), first)
    }

    fn add(&mut self, kind: Kind, excess: f64, first_edge: usize) -> Node {
        self.entries.push(Entry { kind, excess, edges: first_edge..self.edges.len() });
        self.entries.len() as Node - 1
    }

    /// Given the factors by which some nodes must narrow, returns that of every node. It is at most 1 for a node that
    /// may stay as it is.
    pub fn spread(&self, demands: &[(Node, f64)]) -> Vec<f64> {
        let mut factors = vec![0.0_f64; self.entries.len()];
        for &(node, factor) in demands {
            factors[node as usize] = factors[node as usize].max(factor);
        }
        for (node, entry) in self.entries.iter().enumerate().rev() {
            let factor = factors[node];
            if factor <= 1.0 {
                continue;
            }
            let edges = &self.edges[entry.edges.clone()];
            let heaviest = edges.iter().map(|edge| edge.1).fold(0.0, f64::max);
            for &(operand, weight) in edges {
                let own = match entry.kind {
                    Kind::Decision => self.entries[operand as usize].excess,
                    _ if weight == heaviest => factor,
                    _ => factor * (weight / heaviest),
                };
                factors[operand as usize] = factors[operand as usize].max(own);
            }
        }
        factors
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_light_operand_narrows_only_until_it_weighs_as_much_as_the_heaviest() {
        let mut graph = Attribution::default();
        let [a, b, unused] = [0.0; 3].map(|excess| graph.estimate(excess));
        let sum = graph.combination([(a, 8.0), (b, 4.0)]);
        let factors = graph.spread(&[(sum, 4.0)]);
        assert_eq!([a, b, unused].map(|node| factors[node as usize]), [4.0, 2.0, 0.0]);
    }

    #[test]
    fn a_decision_asks_only_that_its_operands_meet_the_bound() {
        let mut graph = Attribution::default();
        let [wide, met] = [3.0, 0.5].map(|excess| graph.estimate(excess));
        let comparison = graph.decision([wide, met]);
        let factors = graph.spread(&[(comparison, f64::INFINITY)]);
        assert_eq!([wide, met].map(|node| factors[node as usize]), [3.0, 0.5]);
    }
}
