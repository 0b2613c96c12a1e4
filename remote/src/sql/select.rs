//! Putting one `SELECT` together.

use super::Value;
use super::value::joined;
use super::wide::Oversized;
use crate::tsv::ROW_END;
use std::cell::Cell;

/// Hands out aliases. In ClickHouse an alias hides a column throughout its query, so none is used twice.
#[derive(Default)]
pub struct Aliases(Cell<usize>);

impl Aliases {
    pub fn next(&self) -> String {
        format!("_ballpark{}", self.0.replace(self.0.get() + 1))
    }
}

pub struct Select<'a> {
    aliases: &'a Aliases,
    /// Each expression, and its alias.
    items: Vec<(String, String)>,
    groups: Vec<String>,
}

impl<'a> Select<'a> {
    pub fn new(aliases: &'a Aliases) -> Self {
        Self { aliases, items: Vec::new(), groups: Vec::new() }
    }

    /// Makes this the outermost query, by adding the column that ends each row. Returns how many come before it.
    pub fn end_rows(&mut self) -> usize {
        if self.items.is_empty() {
            self.column("1");
        }
        self.column_as(ROW_END, &self.aliases.next());
        self.items.len() - 1
    }

    /// The place of a column. Old servers lose one of two that are the same, so it is listed once.
    pub fn place(&mut self, sql: String) -> usize {
        self.items.iter().position(|(own, _)| *own == sql).unwrap_or_else(|| {
            self.items.push((sql, self.aliases.next()));
            self.items.len() - 1
        })
    }

    pub fn name(&mut self, sql: String) -> String {
        let place = self.place(sql);
        self.items[place].1.clone()
    }

    /// A column that may be a constant, which a join or a grouping must see as any other.
    pub fn column(&mut self, sql: &str) -> String {
        self.name(format!("materialize({sql})"))
    }

    pub fn column_as(&mut self, sql: &str, alias: &str) {
        let mut sql = format!("materialize({sql})");
        while self.items.iter().any(|(own, _)| *own == sql) {
            sql = format!("materialize({sql})");
        }
        self.items.push((sql, alias.into()));
    }

    /// The value as a query around this one sees it.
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

    /// Groups by an expression, which is not a column unless it is added as one.
    pub fn group_by(&mut self, sql: String) {
        if !self.groups.contains(&sql) {
            self.groups.push(sql);
        }
    }

    /// Adds a key's columns, groups by them, and returns their places: the value's, and that of its test for NULL.
    pub fn key(&mut self, value: &Value) -> (usize, Option<usize>) {
        let mut place = |sql: &String| {
            let place = self.place(format!("materialize({sql})"));
            self.group_by(self.items[place].1.clone());
            place
        };
        (place(&value.sql), value.null.as_ref().map(place))
    }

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
