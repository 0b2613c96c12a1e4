//! The index from which whole keys are drawn.
//!
//! An index on plain columns is the table's ordinary one, which joins share and a stored database keeps. One on an
//! expression, as for `COUNT(DISTINCT lower(email))`, is kept among the summaries.

use super::{Summary, TableExprs, unless_invalid};
use crate::expr::as_key;
use crate::{Boxed, Context, cost};
use ballparkdb_catalog::{Address, Index, IndexKey, KeyRows, Keys, Result, Table, Vector};
use std::sync::Arc;

/// What makes rows of one table belong to the same sampled unit.
#[derive(Clone, Debug, PartialEq)]
pub struct SampledKey {
    pub exprs: TableExprs,
    /// Whether the rows whose key has a NULL form units too, as in `GROUP BY`. If not, they are left out.
    pub nulls_match: bool,
}

/// An ordinary index, as a join or a narrow filter uses it.
#[derive(Clone)]
pub(crate) struct TableIndex {
    pub key: IndexKey,
    pub is_essential: bool,
}

impl PartialEq for TableIndex {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

/// An index on a sampled key, for one version of its table.
pub(crate) struct KeyIndex {
    pub key: SampledKey,
    pub table: Arc<Table>,
    pub index: Index,
}

impl Summary for TableIndex {
    type Built = Index;

    fn is_essential(&self) -> bool {
        self.is_essential
    }

    fn missing_cost(&self, table: &Table) -> f64 {
        (table.unindexed_rows(&self.key) * self.key.columns.len()) as f64 * cost::INDEX_BUILD
    }

    fn build<'a>(&'a self, table: &'a Arc<Table>, context: &'a Context) -> Boxed<'a, Index> {
        Box::pin(table.index(&self.key, context))
    }
}

impl SampledKey {
    fn index_key(&self) -> IndexKey {
        IndexKey { columns: self.exprs.columns.clone(), nulls_match: self.nulls_match }
    }

    /// The key of each row, in the form that the index has, given the values of the key's columns.
    fn values(&self, columns: Vec<Vector>, rows: usize) -> Result<Vec<Vector>> {
        if self.exprs.are_plain() {
            return Ok(columns);
        }
        let values = self.exprs.evaluate(columns, rows)?;
        Ok(values
            .iter()
            .zip(&self.exprs.exprs)
            .map(|(values, expr)| as_key(values, expr.ty).into_owned())
            .collect())
    }

    /// Returns the index on an expression, or `None` if the expression fails on some row.
    async fn expression_index(&self, table: &Table, context: &Context) -> Result<Option<Index>> {
        let mut stretches: Vec<Arc<Option<Index>>> = Vec::new();
        for parts in table.canonical_layout(0..table.parts().len()) {
            if let Some(cached) = table.summary(self, parts.clone()) {
                stretches.push(cached);
                continue;
            }
            let function = |columns, rows| self.values(columns, rows);
            let built =
                table.expression_index(&self.index_key(), &function, parts.clone(), context).await;
            let built = Arc::new(unless_invalid(built)?);
            let words = Option::as_ref(&built)
                .map_or(0, |index| index.keyed_rows() + 8 * index.slot_count());
            table.keep_summary(self, parts, &built, words as usize * size_of::<u32>());
            stretches.push(built);
        }
        let stretches: Option<Vec<&Index>> =
            stretches.iter().map(|one| Option::as_ref(one)).collect();
        Ok(stretches.map(Index::of_stretches))
    }
}

impl Summary for SampledKey {
    type Built = Option<KeyIndex>;

    fn missing_cost(&self, table: &Table) -> f64 {
        if self.exprs.are_plain() {
            return TableIndex { key: self.index_key(), is_essential: true }.missing_cost(table);
        }
        super::unsummarised_rows::<Option<Index>>(self, table)
            * (cost::INDEX_BUILD + cost::TEXT_FUNCTION)
    }

    fn build<'a>(&'a self, table: &'a Arc<Table>, context: &'a Context) -> Boxed<'a, Self::Built> {
        Box::pin(async move {
            let index = match self.exprs.are_plain() {
                true => Some(table.index(&self.index_key(), context).await?),
                false => self.expression_index(table, context).await?,
            };
            Ok(index.map(|index| KeyIndex { key: self.clone(), table: Arc::clone(table), index }))
        })
    }
}

impl KeyIndex {
    /// Returns all the rows of the keys of which `found` has the rows in one run, by key.
    ///
    /// A key that is in several runs could be found through any of them. So it is kept only if it was found in the first
    /// run in which it has over `most` rows, which gives every key exactly one way to be drawn.
    pub fn whole_keys<'a>(
        &'a self,
        found: Vec<KeyRows<'a>>,
        most: usize,
    ) -> Result<Vec<KeyRows<'a>>> {
        if found.is_empty() || self.index.has_disjoint_runs() {
            return Ok(found);
        }
        let examples: Vec<Address> = found.iter().map(KeyRows::first).collect();
        let columns =
            self.key.exprs.columns.iter().map(|&column| self.table.gather(column, &examples));
        let values = self.key.values(columns.collect::<Result<_>>()?, examples.len())?;
        let values: Vec<&Vector> = values.iter().collect();
        let all =
            self.index.with_keys(&Keys::encode(&values, examples.len(), self.key.nulls_match));

        let mut whole = Vec::with_capacity(all.len());
        for by_run in all.chunk_by(|a, b| a.key == b.key) {
            let drawn = found[by_run[0].key];
            if by_run
                .iter()
                .find(|rows| rows.count() > most)
                .is_some_and(|first| first.run == drawn.run)
            {
                whole.extend_from_slice(by_run);
                whole.iter_mut().rev().take(by_run.len()).for_each(|rows| rows.key = drawn.key);
            }
        }
        Ok(whole)
    }
}
