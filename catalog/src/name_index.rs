//! A hash index over a list of names, such as a table's columns.
//!
//! Searching the list for each name would make a statement on a very wide table take quadratic time.

use std::collections::HashMap;

/// Maps each name in a list to the positions at which it occurs. As in SQL, ASCII letter case is ignored.
#[derive(Clone, Debug, Default)]
pub struct NameIndex(HashMap<String, Vec<usize>, foldhash::fast::RandomState>);

impl NameIndex {
    pub fn new<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let mut index = Self::default();
        names.into_iter().enumerate().for_each(|(place, name)| index.add(name, place));
        index
    }

    pub fn add(&mut self, name: &str, place: usize) {
        self.0.entry(name.to_ascii_lowercase()).or_default().push(place);
    }

    /// Returns every position of the name, in the order in which the positions were added.
    pub fn places(&self, name: &str) -> &[usize] {
        self.0.get(&name.to_ascii_lowercase()).map_or(&[], Vec::as_slice)
    }

    pub fn first(&self, name: &str) -> Option<usize> {
        self.places(name).first().copied()
    }
}
