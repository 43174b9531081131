//! The update rules, each in a file of its own.

/// The methods that read the same on every config. It has the fields `weight_decay` and `decay_form`.
macro_rules! shared_methods {
    () => {
        /// Sets the weight decay λ. The default is 0.
        pub fn with_weight_decay(self, weight_decay: f64) -> Result<Self, $crate::error::Error> {
            Ok(Self { weight_decay: $crate::error::non_negative("the weight decay", weight_decay)?, ..self })
        }

        /// Sets where the weight decay enters. By default it is decoupled: `λ·w` is added to the update.
        #[must_use]
        pub fn with_decay_form(self, decay_form: DecayForm) -> Self {
            Self { decay_form, ..self }
        }

        getters! {
            /// The weight decay λ.
            weight_decay: f64,
            /// Where the weight decay enters.
            decay_form: DecayForm,
        }

        /// Steps one tensor: updates `weights` and `state` in place, or returns an error and writes nothing.
        pub fn step<B: $crate::backend::Kernels<W, G>, W: ?Sized, G: ?Sized>(
            &self,
            backend: &mut B,
            state: &mut $crate::state::State<impl core::borrow::BorrowMut<B::Buffer>>,
            weights: &mut W,
            gradient: &G,
            step: $crate::step::Step,
        ) -> Result<(), B::Error> {
            state.step(backend, self, weights, gradient, step)
        }
    };
    (state_type) => {
        shared_methods!();

        /// Sets the precision of the state. The default is full precision.
        #[cfg(feature = "q8-state")]
        #[must_use]
        pub fn with_state_type(self, state_type: StateType) -> Self {
            Self { state_type, ..self }
        }

        getters! {
            /// The precision of the state.
            state_type: StateType,
        }
    };
}

/// A method that reads each of these fields back.
macro_rules! getters {
    ($($(#[$doc:meta])* $field:ident: $type:ty,)*) => {$(
        $(#[$doc])*
        pub fn $field(&self) -> $type {
            self.$field
        }
    )*};
}

mod adafactor;
mod adam;
mod lion;
mod muon;
mod sgd;

pub use adafactor::Adafactor;
pub use adam::{Adam, AdamW};
pub use lion::Lion;
pub use muon::{Layout, Muon, MuonScale};
pub use sgd::{MomentumForm, Sgd};
