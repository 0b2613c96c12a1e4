//! Assembles the text of one `SELECT`: its list of columns, its filters and its grouping.

use super::Value;
use super::value::joined;
use super::wide::Oversized;
use crate::tsv::ROW_END;
use std::cell::Cell;

/// Hands out aliases that are unique within a statement. In ClickHouse an alias hides any column of that name
/// throughout its query, so none may be used twice.
#[derive(Default)]
pub struct Aliases(Cell<usize>);

impl Aliases {
    pub fn next(&self) -> String {
        format!("_ballpark{}", self.0.replace(self.0.get() + 1))
    }
}

/// A `SELECT` that is being assembled.
pub struct Select<'a> {
    aliases: &'a Aliases,
    /// The select list, as pairs of an expression and its alias.
    items: Vec<(String, String)>,
    groups: Vec<String>,
}

impl<'a> Select<'a> {
    pub fn new(aliases: &'a Aliases) -> Self {
        Self { aliases, items: Vec::new(), groups: Vec::new() }
    }

    /// Makes this the outermost query, by adding the column that marks the end of each row in the response.
    /// Returns the number of columns before that one.
    pub fn end_rows(&mut self) -> usize {
        if self.items.is_empty() {
            self.column("1");
        }
        self.column_as(ROW_END, &self.aliases.next());
        self.items.len() - 1
    }

    /// Adds an expression to the select list unless it is there already, and returns its index. Old servers
    /// lose one of two identical columns, so none is listed twice.
    pub fn place(&mut self, sql: String) -> usize {
        self.items.iter().position(|(own, _)| *own == sql).unwrap_or_else(|| {
            self.items.push((sql, self.aliases.next()));
            self.items.len() - 1
        })
    }

    /// Adds an expression as [`Self::place`] does, and returns its alias.
    pub fn name(&mut self, sql: String) -> String {
        let place = self.place(sql);
        self.items[place].1.clone()
    }

    /// Adds an expression that may be a constant, and returns its alias. `materialize` makes a join or a
    /// grouping treat a constant like any other column.
    pub fn column(&mut self, sql: &str) -> String {
        self.name(format!("materialize({sql})"))
    }

    /// Adds an expression under a given alias. If the list has it already, it is wrapped again until its text
    /// is unique.
    pub fn column_as(&mut self, sql: &str, alias: &str) {
        let mut sql = format!("materialize({sql})");
        while self.items.iter().any(|(own, _)| *own == sql) {
            sql = format!("materialize({sql})");
        }
        self.items.push((sql, alias.into()));
    }

    /// Adds the columns that make up a value, and returns the value as an enclosing query refers to it.
    pub fn export(&mut self, value: &Value) -> Value {
        let moment = value
            .moment
            .clone()
            .map(|moment| Value::of_moment(self.column(&moment.sql), moment.is_date, moment.unit));
        let oversized = value
            .oversized
            .as_ref()
            .map(|number| Oversized { sql: self.column(&number.sql), ..*number }.into_text());
        let outer = moment
            .or(oversized)
            .unwrap_or_else(|| Value::new(self.column(&value.sql), value.reach));
        Value {
            null: value.null.as_ref().map(|null| self.column(null)),
            is_in_calendar: value.is_in_calendar,
            ..outer
        }
    }

    /// Groups by an expression. This does not add it to the select list.
    pub fn group_by(&mut self, sql: String) {
        if !self.groups.contains(&sql) {
            self.groups.push(sql);
        }
    }

    /// Adds a grouping key to the select list, and groups by it. Returns the index of its value's column, and
    /// that of its test for NULL if it has one.
    pub fn key(&mut self, value: &Value) -> (usize, Option<usize>) {
        let mut place = |sql: &String| {
            let place = self.place(format!("materialize({sql})"));
            self.group_by(self.items[place].1.clone());
            place
        };
        (place(&value.sql), value.null.as_ref().map(place))
    }

    /// Returns the finished SQL, given the `FROM` clause and the conditions of the `WHERE` clause.
    pub fn from(mut self, from: &str, filters: &[String]) -> String {
        if self.items.is_empty() {
            self.column("1");
        }
        let items: Vec<String> =
            self.items.iter().map(|(sql, alias)| format!("{sql} AS {alias}")).collect();
        let mut sql = format!("SELECT {} FROM {from}", items.join(", "));
        sql.extend(
            joined(filters.iter().map(String::as_str), "AND").map(|all| format!(" WHERE {all}")),
        );
        if !self.groups.is_empty() {
            sql += &format!(" GROUP BY {}", self.groups.join(", "));
        }
        sql
    }
}
