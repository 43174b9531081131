use alloc::collections::BTreeMap;
use alloc::string::String;
use core::fmt::Display;

use super::error::ModelError;
use crate::error::{Error, non_negative};
use crate::optimizer::Optimizer;
use crate::shape::Shape;

/// A tensor's name and shape. Saved state is found by the name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parameter {
    pub(super) name: String,
    pub(super) shape: Shape,
    is_embedding: bool,
}

impl Parameter {
    /// A hidden matrix or a vector.
    pub fn new(name: impl Into<String>, shape: Shape) -> Self {
        Self { name: name.into(), shape, is_embedding: false }
    }

    /// A hidden matrix `[rows, columns]`.
    pub fn matrix(name: impl Into<String>, rows: usize, columns: usize) -> Result<Self, Error> {
        Ok(Self::new(name, Shape::matrix(rows, columns)?))
    }

    /// A vector of `len` elements, such as a bias. The gains `[layers, C]` of all layers together are one too.
    pub fn vector(name: impl Into<String>, len: usize) -> Result<Self, Error> {
        Ok(Self::new(name, Shape::vector(len)?))
    }

    /// An input embedding or an LM head: a matrix that Muon should leave to Adam.
    pub fn embedding(name: impl Into<String>, shape: Shape) -> Self {
        Self { is_embedding: true, ..Self::new(name, shape) }
    }

    /// The name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The shape.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// Whether it is neither a vector nor an embedding.
    pub fn is_hidden_matrix(&self) -> bool {
        !self.is_embedding && !self.shape.is_vector()
    }

    pub(super) fn error<E>(&self, cause: impl Into<E>) -> ModelError<E> {
        ModelError::Parameter { name: self.name.clone(), cause: cause.into() }
    }
}

/// How a set of parameters is trained. Any optimizer converts into a group with `into`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Group {
    pub(super) optimizer: Option<Optimizer>,
    pub(super) learning_rate_factor: f64,
}

impl Group {
    /// Parameters that have no state and never change. Their gradients are ignored, by clipping too.
    pub const FROZEN: Self = Self { optimizer: None, learning_rate_factor: 1.0 };

    /// Parameters that `optimizer` trains at the step's own learning rate.
    pub fn new(optimizer: impl Into<Optimizer>) -> Self {
        Self { optimizer: Some(optimizer.into()), learning_rate_factor: 1.0 }
    }

    /// Multiplies the step's learning rate by `factor` for this group.
    pub fn with_learning_rate_factor(self, factor: f64) -> Result<Self, Error> {
        Ok(Self { learning_rate_factor: non_negative("the learning-rate factor", factor)?, ..self })
    }

    /// Replaces the optimizer's weight decay for this group.
    pub fn with_weight_decay(self, weight_decay: f64) -> Result<Self, Error> {
        let optimizer =
            self.optimizer.map(|optimizer| optimizer.with_weight_decay(weight_decay)).transpose()?;
        Ok(Self { optimizer, ..self })
    }

    /// The optimizer, unless the group is frozen.
    pub fn optimizer(&self) -> Option<Optimizer> {
        self.optimizer
    }

    /// What the step's learning rate is multiplied by.
    pub fn learning_rate_factor(&self) -> f64 {
        self.learning_rate_factor
    }
}

impl<T: Into<Optimizer>> From<T> for Group {
    fn from(optimizer: T) -> Self {
        Self::new(optimizer)
    }
}

/// What picks out a parameter: its name, or its place in the list that the optimizer was built from.
pub trait Key: sealed::Find + Display {}

impl<T: sealed::Find + Display> Key for T {}

pub(super) mod sealed {
    use super::*;

    pub trait Find {
        fn find_in(&self, by_name: &BTreeMap<String, usize>) -> Option<usize>;
    }

    impl Find for usize {
        fn find_in(&self, by_name: &BTreeMap<String, usize>) -> Option<usize> {
            (*self < by_name.len()).then_some(*self)
        }
    }

    impl Find for str {
        fn find_in(&self, by_name: &BTreeMap<String, usize>) -> Option<usize> {
            by_name.get(self).copied()
        }
    }

    impl Find for String {
        fn find_in(&self, by_name: &BTreeMap<String, usize>) -> Option<usize> {
            self.as_str().find_in(by_name)
        }
    }

    impl<T: Find + ?Sized> Find for &T {
        fn find_in(&self, by_name: &BTreeMap<String, usize>) -> Option<usize> {
            T::find_in(self, by_name)
        }
    }
}
