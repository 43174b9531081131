//! The update rules. Each file has a config, the scalars that it works out, and its kernel's trait.

/// The methods that read the same on every config, which supplies the weight decay's fields and `scalars`.
macro_rules! shared_methods {
    ($kernel_trait:ident :: $kernel:ident) => {
        /// Sets the weight decay λ. The default is 0.
        pub fn with_weight_decay(self, weight_decay: f64) -> Result<Self, $crate::Error> {
            Ok(Self { weight_decay: $crate::error::non_negative("the weight decay", weight_decay)?, ..self })
        }

        /// Sets where the weight decay enters. By default it is decoupled: `λ·w` is added to the update.
        #[must_use]
        pub fn with_decay_form(self, decay_form: $crate::DecayForm) -> Self {
            Self { decay_form, ..self }
        }

        /// Updates `weights` and `state` in place, or returns an error and writes nothing.
        pub fn step<B: $kernel_trait<W, G>, W: ?Sized, G: ?Sized>(
            &self,
            backend: &mut B,
            state: &mut $crate::State<impl core::borrow::BorrowMut<B::Buffer>>,
            weights: &mut W,
            gradient: &G,
            step: $crate::Step,
        ) -> Result<(), B::Error> {
            state.advance(backend, (*self).into(), weights, gradient, step, |backend, operands, inputs| {
                let scalars = self.scalars(operands.shape, inputs);
                backend.$kernel(operands, &scalars)
            })
        }
    };
}

/// For a config with a `state_type`.
macro_rules! state_type_method {
    () => {
        /// Sets how the averages are stored. The default is wide.
        #[cfg(feature = "q8-state")]
        #[must_use]
        pub fn with_state_type(self, state_type: $crate::StateType) -> Self {
            Self { state_type, ..self }
        }
    };
}

mod adafactor;
mod adam;
mod muon;
mod sgd;
mod state_type;
mod weight_decay;

pub(crate) use adafactor::SecondMoment;
pub use adafactor::{Adafactor, AdafactorKernel, AdafactorScalars};
pub use adam::{Adam, AdamKernel, AdamScalars};
pub use muon::{Layout, Muon, MuonKernel, MuonScalars, MuonScale};
pub use sgd::{MomentumForm, Sgd, SgdKernel, SgdScalars};
pub use state_type::StateType;
pub use weight_decay::DecayForm;
