//! Bringing a buffer's bytes to the type of state that a parameter has.

use alloc::borrow::Cow;

use super::entry::Training;
use crate::Error;
use crate::backend::{Precision, Transfer};
use crate::cpu::q8::state::Conversion;

pub(super) const PACKED_NEEDS_F32: Error = Error::Unsupported { option: "8-bit state" };

impl<S> Training<S> {
    pub fn is_packed(&self) -> bool {
        self.optimizer.packs_state(self.state.shape)
    }

    /// The buffers' lengths, if they were packed or if they were not.
    pub fn buffer_lens_if(&self, is_packed: bool) -> [usize; 2] {
        let state_type = if is_packed { crate::StateType::Q8 } else { crate::StateType::Wide };
        // The state was made for this optimizer and shape, so they have lengths.
        self.optimizer.with_state_type(state_type).buffer_lens(self.state.shape).unwrap_or_default()
    }

    /// A new buffer for `moment`, from bytes that are packed or not.
    pub fn buffer_from<B: Transfer<Owned = S>>(
        &self,
        backend: &mut B,
        moment: usize,
        bytes: &[u8],
        is_packed: bool,
    ) -> Result<S, B::Error> {
        let conversion = Conversion { shape: self.state.shape, moment };
        let bytes = match (is_packed, self.is_packed()) {
            (false, false) => Cow::Borrowed(bytes),
            _ if B::PRECISION != Precision::F32 => return Err(PACKED_NEEDS_F32.into()),
            (true, true) => Cow::Borrowed(bytes),
            (true, false) => conversion.widened(bytes)?.into(),
            (false, true) => conversion.narrowed(bytes, self.state.rounding)?.into(),
        };
        backend.buffer_from(&bytes)
    }
}
