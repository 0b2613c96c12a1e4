//! Equalities that follow from others: `a = b` and `b = c` let `a` join `c` directly.

use super::graph::{Edge, Equality, Graph, Side};
use ballparkdb_catalog::Physical;
use ballparkdb_exec::{Comparison, Expr, ExprKind};

/// The edges grow with the square of the columns that are equal.
const MOST_EQUAL_COLUMNS: usize = 8;

impl Graph {
    /// The sides of an inner join's equality between two bare columns.
    fn equal_columns(&self, edge: usize) -> Option<&[Side; 2]> {
        let Edge { owner: None, equality: Some(Equality { sides, nulls_match: false }), .. } =
            &self.edges[edge]
        else {
            return None;
        };
        let is_plain = |side: &Side| {
            side.expr.as_column().is_some()
                && matches!(side.expr.ty.physical(), Physical::Int | Physical::Bytes)
                && self.leaves[side.leaf()].outer_join_kind().is_none()
        };
        sides.iter().all(is_plain).then_some(sides)
    }

    /// Gives every two equal columns an edge. A leaf that joins then needs only one edge of each class.
    pub fn add_implied_edges(&mut self) {
        let mut open: Vec<usize> =
            (0..self.edges.len()).filter(|&edge| self.equal_columns(edge).is_some()).collect();
        while let Some(class) = open.pop() {
            let (mut edges, mut members) = (Vec::new(), Vec::<Side>::new());
            let mut next = Some(class);
            while let Some(edge) = next {
                edges.push(edge);
                for side in self.equal_columns(edge).into_iter().flatten() {
                    if members.iter().all(|member| member.expr != side.expr) {
                        members.push(side.clone());
                    }
                }
                let is_member = |side: &Side| members.iter().any(|member| member.expr == side.expr);
                let is_linked =
                    |&edge: &usize| self.equal_columns(edge).into_iter().flatten().any(is_member);
                next = open.iter().position(is_linked).map(|at| open.remove(at));
            }
            // Two columns of one leaf are not known to be equal until a third has joined.
            let leaves = members.iter().fold(0, |all, member| all | member.leaves);
            if (3..=MOST_EQUAL_COLUMNS).contains(&members.len())
                && leaves.count_ones() as usize == members.len()
            {
                self.complete(class, &edges, &members);
            }
        }
    }

    fn complete(&mut self, class: usize, written: &[usize], members: &[Side]) {
        written.iter().for_each(|&edge| self.edges[edge].class = Some(class));
        for (index, a) in members.iter().enumerate() {
            for b in &members[..index] {
                let leaves = a.leaves | b.leaves;
                if written.iter().all(|&edge| self.edges[edge].leaves != leaves) {
                    let pair = [a.expr.clone(), b.expr.clone()].into();
                    self.edges.push(Edge {
                        condition: Expr::boolean(ExprKind::Compare(Comparison::Equal, pair)),
                        leaves,
                        owner: None,
                        equality: Some(Equality {
                            sides: [a.clone(), b.clone()],
                            nulls_match: false,
                        }),
                        class: Some(class),
                        is_implied: true,
                    });
                }
            }
        }
    }
}
