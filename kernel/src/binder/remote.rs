//! Binding what is attached: the options of `ATTACH`, and an attached database's tables.

use super::{Binder, Missing, text_order};
use crate::logical::{Block, Relation, Source};
use crate::parser::ast::{Argument, ArgumentValue, Expr, ExprKind, Name};
use crate::suggest::did_you_mean;
use ballparkdb_catalog::{DataType, Result, Scalar, Warning, error, same_name};
use ballparkdb_remote::{Cluster, Login};
use std::sync::Arc;

impl Binder<'_> {
    /// Only a string or a parameter, as an error in an expression would quote it.
    pub fn secret_text(&mut self, expr: &Expr) -> Result<String> {
        let is_plain = matches!(expr.kind, ExprKind::Text(_) | ExprKind::Parameter(_));
        match is_plain.then(|| self.constant(expr, DataType::Varchar)) {
            Some(Ok(Scalar::Bytes(text))) => Ok(String::from_utf8_lossy(&text).into()),
            _ => {
                Err(error!(Type, "expected a string in single quotes, or a parameter").at(expr.at))
            }
        }
    }

    /// `at` is the statement's place for an error.
    pub fn login(&mut self, options: &[Argument], at: usize) -> Result<Login> {
        let (mut login, mut has_type) = (Login::default(), false);
        for Argument { name, value, at } in options {
            let unknown = || {
                error!(Name, "the options of ATTACH are TYPE, USER, PASSWORD and CA_FILE").at(*at)
            };
            let (Some(name), ArgumentValue::One(value)) = (name, value) else {
                return Err(unknown());
            };
            match &*name.text.to_ascii_lowercase() {
                "type" => has_type = same_name(&self.secret_text(value)?, "clickhouse"),
                "user" => login.user = Some(self.secret_text(value)?),
                "password" => login.password = Some(self.secret_text(value)?),
                "ca_file" => {
                    let path = self.secret_text(value)?;
                    let unread = |cause| error!(File, "cannot read {path}: {cause}").at(*at);
                    login.authorities = Some(std::fs::read(&path).map_err(unread)?);
                }
                _ => return Err(unknown()),
            }
        }
        let refusal =
            || error!(Unsupported, "only ClickHouse can be attached; add (TYPE clickhouse)").at(at);
        has_type.then_some(login).ok_or_else(refusal)
    }

    pub(super) fn remote_table(&mut self, database: &Name, table: &Name) -> Result<Arc<Relation>> {
        let attached = &self.snapshot.attached;
        let Some((_, cluster)) = attached.iter().find(|(name, _)| same_name(name, &database.text))
        else {
            let hint = match did_you_mean(
                &database.text,
                attached.iter().map(|(name, _)| name.as_str()),
            ) {
                none if none.is_empty() => "; a file's name goes in single quotes".into(),
                hint => hint,
            };
            return Err(
                error!(Name, "nothing is attached as {:?}{hint}", database.text).at(database.at)
            );
        };
        let cluster: Arc<Cluster> =
            Arc::clone(cluster).downcast().expect("only clusters are attached");
        let is_it = |(own, name, _): &&(Arc<Cluster>, String, _)| {
            Arc::ptr_eq(own, &cluster) && *name == table.text
        };
        let Some((.., found)) = self.loaded.remote_tables.iter().find(is_it) else {
            self.missing = Some((Missing::RemoteTable(cluster, table.text.clone()), table.at));
            return Err(error!(Internal, "an attached table was not described before binding"));
        };
        let found = found.clone().map_err(|names| {
            let hint = did_you_mean(&table.text, names.iter().map(String::as_str));
            error!(Name, "{:?} has no table {:?}{hint}", database.text, table.text).at(table.at)
        })?;
        if cluster.filters_rows() {
            let message = format!(
                "the user's profile on {:?} sets additional_table_filters, so the answer is over only the \
                 rows that those let through",
                database.text
            );
            self.warn_once(Warning { code: "rows_filtered", message });
        }
        self.relation(Arc::clone(&found.fields), Source::Remote(found))
    }

    /// Refuses a query that would order an attached table's numbers as text, and warns of other such types.
    pub(super) fn check_text_order(&mut self, block: &Block) -> Result<()> {
        let mut tables = self.loaded.remote_tables.iter().flat_map(|(.., found)| found);
        if tables.any(|table| table.read_as_text.iter().any(Option::is_some)) {
            text_order::check(block)?.into_iter().for_each(|warning| self.warn_once(warning));
        }
        Ok(())
    }

    fn warn_once(&mut self, warning: Warning) {
        if !self.loaded.remote_warnings.contains(&warning) {
            self.loaded.remote_warnings.push(warning);
        }
    }
}
