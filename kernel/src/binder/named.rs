//! Queries that have a name: those of a `WITH`, and views.

use super::{Binder, Bound};
use crate::parser::ast::{Cte, Name};
use crate::parser::parse_query;
use ballparkdb_catalog::{Error, Result, View, error, same_name};
use ballparkdb_exec::Order;

pub struct NamedQuery {
    pub name: String,
    pub bound: Bound,
    /// Whether its block is merged into the one that uses it. Two copies must not meet in one block.
    pub is_merged: bool,
}

pub fn rename<'a>(
    bound: &mut Bound,
    owner: &str,
    names: impl ExactSizeIterator<Item = &'a str>,
) -> Result<()> {
    if names.len() > bound.names.len() {
        return Err(error!(Name, "{owner:?} has only {} columns", bound.names.len()));
    }
    bound.names.iter_mut().zip(names).for_each(|(old, new)| *old = new.into());
    Ok(())
}

impl Binder<'_> {
    /// Brings a query of a `WITH` into view. One that is used twice is computed once.
    pub(super) fn define(&mut self, Cte { alias, query, mentions }: &Cte) -> Result<()> {
        let mut bound = self.subordinate(query)?;
        let names = alias.columns.iter().map(|name| name.text.as_str());
        rename(&mut bound, &alias.name.text, names).map_err(|error| error.at(alias.name.at))?;
        if *mentions > 1 {
            bound.block = self.shared(bound.block)?;
        }
        self.named_queries.push(NamedQuery {
            name: alias.name.text.clone(),
            bound,
            is_merged: *mentions <= 1,
        });
        Ok(())
    }

    /// The `WITH` query or view of this name. The first hides a table.
    pub(super) fn named_query(&mut self, name: &Name) -> Result<Option<Bound>> {
        if let Some(found) =
            self.named_queries.iter().rfind(|query| same_name(&query.name, &name.text))
        {
            let Bound { block, names } = found.bound.clone();
            let block = if found.is_merged { block } else { self.slice(block, Order::default())? };
            return Ok(Some(Bound { block, names }));
        }
        let view = self.snapshot.view(&name.text);
        view.map(|view| self.view(view).map_err(|error| Error { offset: Some(name.at), ..error }))
            .transpose()
    }

    /// A view sees the database, and nothing of the query that uses it.
    pub fn view(&mut self, view: &View) -> Result<Bound> {
        if self.open_views.iter().any(|open| same_name(open, &view.name)) {
            return Err(error!(Name, "the view {:?} is defined by itself", view.name));
        }
        let hidden =
            (std::mem::take(&mut self.named_queries), std::mem::take(&mut self.outer_scopes));
        self.open_views.push(view.name.clone());
        let bound =
            parse_query(&view.query, self.memory).and_then(|query| self.subordinate(&query));
        self.open_views.pop();
        (self.named_queries, self.outer_scopes) = hidden;
        if let Some((_, at)) = &mut self.missing {
            *at = 0;
        }
        let explained = |error: Error| match error.message.starts_with("in the view") {
            true => error,
            false => Error {
                message: format!("in the view {:?}: {}", view.name, error.message),
                ..error
            },
        };
        let mut bound = bound.map_err(explained)?;
        rename(&mut bound, &view.name, view.columns.iter().map(String::as_str)).map(|()| bound)
    }
}
