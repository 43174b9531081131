//! A borrow without a lifetime, for an optimizer step that stays open between calls.

use std::ops::{Deref, DerefMut};
use std::sync::mpsc::{Receiver, Sender, channel};

use anyhow::{Context, Result};

/// Holds a value while it is not lent.
pub struct Owner<T> {
    sender: Sender<Box<T>>,
    receiver: Receiver<Box<T>>,
}

/// Gives the value back to its [`Owner`] when it is dropped.
pub struct Lease<T> {
    value: Option<Box<T>>,
    owner: Sender<Box<T>>,
}

impl<T> Owner<T> {
    pub fn new(value: T) -> Self {
        let (sender, receiver) = channel();
        drop(Lease { value: Some(Box::new(value)), owner: sender.clone() });
        Self { sender, receiver }
    }

    pub fn lend(&self) -> Result<Lease<T>> {
        let value = self.receiver.try_recv().ok().context("a step is still open")?;
        Ok(Lease { value: Some(value), owner: self.sender.clone() })
    }
}

impl<T> Deref for Lease<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("only `drop` takes the value")
    }
}

impl<T> DerefMut for Lease<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.value.as_mut().expect("only `drop` takes the value")
    }
}

impl<T> Drop for Lease<T> {
    fn drop(&mut self) {
        // This fails only if the owner is gone.
        _ = self.value.take().map(|value| self.owner.send(value));
    }
}
