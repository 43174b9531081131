//! What a rule needs for one tensor, worked out before anything is allocated or written.

use crate::counters::Counters;
use crate::elementwise::rule::{Descent, Elementwise, Options, OptionsMut, Slot};
use crate::error::Error;
use crate::shape::Shape;
use crate::state_type::StateType;
use crate::update::MOST_SLOTS;

/// Which of a backend's kernels takes a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kernel {
    /// The one kernel of all elementwise rules.
    Elementwise,
    /// Adafactor's, on row and column means.
    FactoredAdafactor,
    /// Adafactor's, on a whole second moment.
    FullAdafactor,
    /// Muon's.
    Muon,
}

/// A rule's needs on one tensor.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// The kernel.
    pub kernel: Kernel,
    /// The shape of the weights and of the gradient.
    pub shape: Shape,
    /// The elements of each slot's buffer, or 0 where the slot has none.
    pub buffer_lens: [usize; MOST_SLOTS],
    /// Whether the buffers hold the blocks of [`StateType::Q8`].
    pub is_packed: bool,
    pub(crate) outline: Outline,
}

impl Plan {
    /// The rule's slots, also those that have no buffer under this config.
    pub fn slots(&self) -> &'static [Slot] {
        self.outline.slots
    }

    /// The elements of all buffers together.
    pub fn state_len(&self) -> usize {
        self.buffer_lens.iter().sum()
    }

    /// Refuses the counters of momentum in the other form.
    #[inline]
    pub(crate) fn check_momentum_form(&self, counters: &Counters) -> Result<(), Error> {
        match self.outline.descent {
            Some(Descent::Sum) if counters.momentum_scale < 0.0 => Err(Error::OtherMomentumForm),
            Some(Descent::Average) if counters.momentum_scale > 0.0 => Err(Error::OtherMomentumForm),
            _ => Ok(()),
        }
    }

    /// This plan with its buffers in 8-bit blocks or not, if the shape and the slots allow that.
    #[inline]
    pub(crate) fn stored_as(mut self, state_type: StateType) -> Result<Self, Error> {
        if matches!(self.kernel, Kernel::Elementwise | Kernel::Muon) {
            let Outline { stored, .. } = self.outline;
            self.buffer_lens =
                stored.map(|is_stored| if is_stored { state_type.buffer_len(self.shape) } else { 0 });
            self.is_packed = state_type.packs(self.shape) && stored != [false; MOST_SLOTS];
            if self.is_packed && stored[2..] != [false; 2] {
                return Err(Error::Unsupported {
                    option: "8-bit state for more than two slots, as AMSGrad has",
                });
            }
        }
        Ok(self)
    }
}

/// What is known of a rule without a tensor. It is plain data, so that reading it links none of the rule's kernels.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Outline {
    pub name: &'static str,
    pub slots: &'static [Slot],
    /// Which slots have a buffer of the weights' shape.
    pub stored: [bool; MOST_SLOTS],
    pub options: Options,
    pub descent: Option<Descent>,
}

impl Outline {
    #[inline]
    pub fn of<E: Elementwise>(mut rule: E) -> Self {
        const { assert!(E::SLOTS.len() <= MOST_SLOTS, "a rule has at most four slots") };
        Self {
            name: E::NAME,
            slots: E::SLOTS,
            stored: core::array::from_fn(|slot| slot < E::SLOTS.len() && rule.stores(slot)),
            options: rule.options().map(OptionsMut::get).unwrap_or_default(),
            descent: rule.descent(),
        }
    }

    #[inline]
    pub fn plan(self, kernel: Kernel, shape: Shape) -> Result<Plan, Error> {
        Plan { kernel, shape, buffer_lens: [0; MOST_SLOTS], is_packed: false, outline: self }
            .stored_as(self.options.state_type)
    }
}
