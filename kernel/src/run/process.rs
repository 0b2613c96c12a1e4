//! Keeping a forked child away from its parent's database.
//!
//! A child gets a copy of every lock as it stood at the fork, but none of the threads that would release them. It
//! also shares its parent's open file. So the child may neither use nor drop anything that locks, waits or writes.

use ballparkdb_catalog::{Result, error};
use std::ops::{Deref, DerefMut};
use std::process;

/// A value that belongs to the process that made it. A forked child leaks it instead of dropping it.
pub struct ProcessLocal<T> {
    /// This is `None` only while the wrapper is being consumed or dropped.
    value: Option<T>,
    /// The id of the process that made the value.
    owner: u32,
}

impl<T> ProcessLocal<T> {
    pub fn new(value: T) -> Self {
        Self { value: Some(value), owner: process::id() }
    }

    /// Whether this process is a forked child of the one that made the value.
    pub fn is_inherited(&self) -> bool {
        process::id() != self.owner
    }

    /// Fails in a forked child. Dereferencing does not check, so each entry point of the library calls this first.
    pub fn check_owner(&self) -> Result<()> {
        if self.is_inherited() {
            return Err(error!(
                Unsupported,
                "this process inherited the database through fork, and only its parent can use it; \
                 open a database after the fork"
            ));
        }
        Ok(())
    }

    /// Takes the value out. In a forked child it fails, and leaks the value.
    pub fn into_inner(mut self) -> Result<T> {
        self.check_owner()?;
        Ok(self.value.take().expect("it is taken once"))
    }
}

impl<T: Default> Default for ProcessLocal<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> Deref for ProcessLocal<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("it is taken only at the end")
    }
}

impl<T> DerefMut for ProcessLocal<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.value.as_mut().expect("it is taken only at the end")
    }
}

impl<T> Drop for ProcessLocal<T> {
    fn drop(&mut self) {
        if self.is_inherited() {
            std::mem::forget(self.value.take());
        }
    }
}
