//! Keeping a forked child away from its parent's database.
//!
//! A child gets a copy of every lock as it stood, but none of the threads that would release them, and it
//! shares its parent's open file. So it may neither use nor drop anything that locks, waits or writes.

use ballparkdb_catalog::{Result, error};
use std::ops::{Deref, DerefMut};
use std::process;

/// A value that belongs to the process that made it. A forked child leaks it instead of dropping it.
pub struct ProcessLocal<T> {
    /// Taken only as this goes away.
    value: Option<T>,
    owner: u32,
}

impl<T> ProcessLocal<T> {
    pub fn new(value: T) -> Self {
        Self { value: Some(value), owner: process::id() }
    }

    pub fn is_inherited(&self) -> bool {
        process::id() != self.owner
    }

    /// Fails in a forked child. Each way into the library asks this before it uses the value.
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
