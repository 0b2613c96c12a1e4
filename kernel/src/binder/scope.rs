//! The names that a `FROM` clause brings into view.

use crate::logical::Relation;
use crate::parser::ast::{Alias, Name};
use crate::suggest::did_you_mean;
use ballparkdb_catalog::{Field, NameIndex, Result, error, same_name};
use ballparkdb_exec::{ColumnId, Expr};
use std::sync::{Arc, OnceLock};

/// Among this many columns, comparing a name with each is quicker than building an index.
const FEW_COLUMNS: usize = 64;

#[derive(Clone)]
enum Values {
    Columns(Arc<Relation>),
    /// The outputs of a derived table that was merged.
    Exprs(Vec<Expr>),
}

/// One table in view.
#[derive(Clone)]
struct Binding {
    name: Option<String>,
    fields: Arc<[Field]>,
    values: Values,
    /// Built when a name is first sought among many columns.
    index: OnceLock<Arc<NameIndex>>,
}

impl Binding {
    fn new(name: Option<String>, fields: Arc<[Field]>, values: Values) -> Self {
        Self { name, fields, values, index: OnceLock::new() }
    }

    fn is_called(&self, table: &Name) -> bool {
        self.name.as_ref().is_some_and(|own| same_name(own, &table.text))
    }

    /// The columns of this name, in order.
    fn columns_named(&self, name: &str) -> impl Iterator<Item = usize> {
        let names = || self.fields.iter().map(|field| field.name.as_str());
        let (indexed, compared) = match self.fields.len() {
            few @ ..=FEW_COLUMNS => (&[][..], few),
            _ => (self.index.get_or_init(|| NameIndex::new(names()).into()).places(name), 0),
        };
        let equal = (0..compared).filter(move |&column| same_name(&self.fields[column].name, name));
        indexed.iter().copied().chain(equal)
    }
}

/// A binding, and one of its columns.
type Place = (usize, usize);

#[derive(Clone, Default)]
pub struct Scope {
    bindings: Vec<Binding>,
    /// What `*` lists and a bare name can mean. `USING` takes the right side's copy out.
    unqualified: Vec<Place>,
    /// The columns that are not among those.
    hidden: Vec<Place>,
}

impl Scope {
    fn of(binding: Binding) -> Self {
        Self {
            unqualified: (0..binding.fields.len()).map(|column| (0, column)).collect(),
            bindings: vec![binding],
            hidden: Vec::new(),
        }
    }

    pub fn of_relation(name: Option<String>, relation: &Arc<Relation>) -> Self {
        Self::of(Binding::new(
            name,
            Arc::clone(&relation.fields),
            Values::Columns(Arc::clone(relation)),
        ))
    }

    pub fn of_exprs(fields: Vec<Field>, exprs: Vec<Expr>) -> Self {
        Self::of(Binding::new(None, fields.into(), Values::Exprs(exprs)))
    }

    /// The same columns as one table with this alias.
    pub fn aliased(mut self, Alias { name, columns }: &Alias) -> Result<Self> {
        if self.bindings.len() > 1 {
            let (fields, exprs) = self.star(None)?.into_iter().unzip();
            self = Self::of_exprs(fields, exprs);
        }
        let binding = &mut self.bindings[0];
        binding.name = Some(name.text.clone());
        if let Some(extra) = columns.get(binding.fields.len()) {
            return Err(error!(Name, "{:?} has only {} columns", name.text, binding.fields.len())
                .at(extra.at));
        }
        if !columns.is_empty() {
            let mut fields = binding.fields.to_vec();
            fields
                .iter_mut()
                .zip(columns)
                .for_each(|(field, new)| field.name.clone_from(&new.text));
            binding.fields = fields.into();
            binding.index.take();
        }
        Ok(self)
    }

    /// This scope's tables, and then the other's.
    pub fn joined_with(mut self, other: Self) -> Self {
        let shift = self.bindings.len();
        let shifted = |&(binding, column): &Place| (binding + shift, column);
        self.unqualified.extend(other.unqualified.iter().map(shifted));
        self.hidden.extend(other.hidden.iter().map(shifted));
        self.bindings.extend(other.bindings);
        self
    }

    /// The value of every column of every table.
    pub fn values(&self) -> Vec<Expr> {
        let places = self.bindings.iter().enumerate().flat_map(|(index, binding)| {
            (0..binding.fields.len()).map(move |column| (index, column))
        });
        places.map(|place| self.expr(place)).collect()
    }

    /// The same names for other values, given in the order of [`Self::values`].
    pub fn with_values(&self, values: Vec<Expr>) -> Self {
        let (mut scope, mut values) = (self.clone(), values.into_iter());
        for binding in &mut scope.bindings {
            binding.values = Values::Exprs(values.by_ref().take(binding.fields.len()).collect());
        }
        scope
    }

    /// Whether any name in view uses this column.
    pub fn reads(&self, id: ColumnId) -> bool {
        self.bindings.iter().any(|binding| match &binding.values {
            Values::Columns(relation) => relation.position(id).is_some(),
            Values::Exprs(exprs) => exprs.iter().any(|expr| expr.columns().contains(id)),
        })
    }

    /// Whether the name is in view, perhaps ambiguously.
    pub fn has(&self, table: Option<&Name>, name: &Name) -> bool {
        self.places_named(table, &name.text).next().is_some()
    }

    fn places_named(&self, table: Option<&Name>, name: &str) -> impl Iterator<Item = Place> {
        let bindings = self.bindings.iter().enumerate();
        bindings
            .filter(move |(_, binding)| table.is_none_or(|table| binding.is_called(table)))
            .flat_map(move |(index, binding)| {
                binding.columns_named(name).map(move |column| (index, column))
            })
            .filter(move |place| table.is_some() || !self.hidden.contains(place))
    }

    /// Gives an unqualified name another value. The qualified one keeps its own.
    pub fn redefine(&mut self, name: &Name, value: Expr) -> Result<()> {
        let old = self.find(None, name)?;
        let fields = [Field::new(&self.field(old).name, value.ty)].into();
        self.unqualified
            .iter_mut()
            .filter(|place| **place == old)
            .for_each(|place| *place = (self.bindings.len(), 0));
        self.hidden.push(old);
        self.bindings.push(Binding::new(None, fields, Values::Exprs(vec![value])));
        Ok(())
    }

    /// Takes a column out of the unqualified names, and returns it.
    pub fn take(&mut self, name: &Name) -> Result<Expr> {
        let place = self.find(None, name)?;
        self.unqualified.retain(|&other| other != place);
        self.hidden.push(place);
        Ok(self.expr(place))
    }

    fn field(&self, (binding, column): Place) -> &Field {
        &self.bindings[binding].fields[column]
    }

    fn expr(&self, (binding, column): Place) -> Expr {
        match &self.bindings[binding].values {
            Values::Columns(relation) => relation.column(column),
            Values::Exprs(exprs) => exprs[column].clone(),
        }
    }

    /// The columns of a table or, with none, all that a bare name can mean.
    fn places_of(&self, table: Option<&Name>) -> Result<Vec<Place>> {
        let Some(table) = table else { return Ok(self.unqualified.clone()) };
        let binding = self.binding_called(table)?;
        Ok((0..self.bindings[binding].fields.len()).map(|column| (binding, column)).collect())
    }

    fn binding_called(&self, table: &Name) -> Result<usize> {
        let mut named =
            (0..self.bindings.len()).filter(|&index| self.bindings[index].is_called(table));
        match (named.next(), named.next()) {
            (Some(only), None) => Ok(only),
            (Some(_), _) => {
                Err(error!(Name, "two tables are called {:?}; give one an alias", table.text)
                    .at(table.at))
            }
            (None, _) => {
                let hint = did_you_mean(
                    &table.text,
                    self.bindings.iter().filter_map(|binding| binding.name.as_deref()),
                );
                Err(error!(Name, "no table in FROM is called {:?}{hint}", table.text).at(table.at))
            }
        }
    }

    fn find(&self, table: Option<&Name>, Name { text, at }: &Name) -> Result<Place> {
        table.map(|table| self.binding_called(table)).transpose()?;
        let mut found = self.places_named(table, text);
        let Some(first) = found.next() else {
            let places = self.places_of(table)?;
            let hint =
                did_you_mean(text, places.iter().map(|&place| self.field(place).name.as_str()));
            let owner = table.map_or("there is".into(), |table| format!("{:?} has", table.text));
            return Err(error!(Name, "{owner} no column {text:?}{hint}").at(*at));
        };
        // Of one table's columns that an alias has given one name, the first is meant.
        let Some(second) = found.find(|other| other.0 != first.0) else { return Ok(first) };
        let [a, b] = [first, second]
            .map(|place| self.bindings[place.0].name.as_deref().unwrap_or("a derived table"));
        Err(error!(Name, "the column {text:?} is ambiguous: it is in both {a} and {b}").at(*at))
    }

    /// The column's name as its table spells it, and its value.
    pub fn column(&self, table: Option<&Name>, name: &Name) -> Result<(&str, Expr)> {
        self.find(table, name).map(|place| (self.field(place).name.as_str(), self.expr(place)))
    }

    /// The columns of `*` or `table.*`.
    pub fn star(&self, table: Option<&Name>) -> Result<Vec<(Field, Expr)>> {
        let places = self.places_of(table)?;
        Ok(places.into_iter().map(|place| (self.field(place).clone(), self.expr(place))).collect())
    }
}
