//! State on its way between a backend and plain bytes: checked, and converted to or from 8 bits.

use alloc::borrow::Cow;
use alloc::vec::Vec;
use core::borrow::BorrowMut;

use super::entry::Training;
use crate::backend::{MOST_SLOTS, Storage, ledger};
use crate::counters::Counters;
use crate::cpu::q8::state::Conversion;
use crate::error::Error;
use crate::simd::Real;
use crate::state::State;

pub(super) const PACKED_NEEDS_F32: Error = Error::Unsupported { option: "8-bit state" };

/// The numbers in little-endian bytes of `R`s.
pub(super) fn numbers<R: Real>(bytes: &[u8]) -> impl Iterator<Item = f64> {
    bytes.chunks_exact(size_of::<R>()).map(|word| match word.try_into() {
        Ok(word) => f32::from_le_bytes(word).into(),
        Err(_) => f64::from_le_bytes(word.try_into().unwrap_or_default()),
    })
}

/// The bytes of all `buffers`, end to end.
pub(super) fn read<B: Storage>(backend: &mut B, buffers: &[&B::Buffer]) -> Result<Vec<u8>, B::Error> {
    let len = buffers.iter().map(|buffer| backend.buffer_len(buffer) * size_of::<B::Real>()).sum();
    let mut bytes = with_capacity(len)?;
    backend.read(buffers, &mut |piece| bytes.extend_from_slice(piece))?;
    Error::check_length("buffer's bytes", len, bytes.len())?;
    Ok(bytes)
}

pub(super) fn with_capacity<T>(len: usize) -> Result<Vec<T>, Error> {
    let mut room = Vec::new();
    room.try_reserve_exact(len)
        .map_err(|_| Error::OutOfMemory { bytes: len.saturating_mul(size_of::<T>()) })?;
    Ok(room)
}

/// Each state's counters with what its device has noted. It waits for the device once.
pub(super) fn settled<B: Storage>(
    backend: &mut B,
    states: &[&State<B::Owned>],
) -> Result<Vec<Counters>, B::Error> {
    let ledgers: Vec<&B::Buffer> =
        states.iter().filter_map(|state| state.ledger.as_ref().map(core::borrow::Borrow::borrow)).collect();
    let ledgers: Vec<f64> =
        if ledgers.is_empty() { Vec::new() } else { numbers::<B::Real>(&read(backend, &ledgers)?).collect() };
    let mut ledgers = ledgers.chunks(B::LEDGER_LEN.max(1));
    let own = |state: &&State<_>| {
        ledger::settled(state.counters, state.ledger.as_ref().and_then(|_| ledgers.next()).unwrap_or(&[]))
    };
    Ok(states.iter().map(own).collect())
}

impl<S> Training<S> {
    /// New state from each slot's bytes, which have the lengths of packed or of unpacked state as `is_packed` says.
    pub fn state_from<B: Storage<Owned = S>>(
        &self,
        backend: &mut B,
        bytes: [&[u8]; MOST_SLOTS],
        is_packed: bool,
        counters: Counters,
    ) -> Result<State<S>, B::Error>
    where
        S: BorrowMut<B::Buffer>,
    {
        let (plan, mut buffers) = (&self.plan, [const { None }; MOST_SLOTS]);
        plan.check_momentum_form(&counters)?;
        if (is_packed || plan.is_packed) && size_of::<B::Real>() != 4 {
            return Err(PACKED_NEEDS_F32.into());
        }
        for (slot, bytes) in bytes.into_iter().enumerate().filter(|(_, bytes)| !bytes.is_empty()) {
            let conversion = Conversion::of(plan, slot);
            let least = if plan.slots()[slot].is_signed { f64::MIN } else { 0.0 };
            let is_valid = |all: bool, value: f64| all & (least..=f64::MAX).contains(&value);
            if !match is_packed {
                true => conversion.blocks(bytes).flatten().map(f64::from).fold(true, is_valid),
                false => numbers::<B::Real>(bytes).fold(true, is_valid),
            } {
                return Err(Error::InvalidMoment.into());
            }
            let bytes = match (is_packed, plan.is_packed) {
                (true, false) => conversion.widened(bytes)?.into(),
                (false, true) => conversion.narrowed(bytes, self.state.rounding)?.into(),
                _ => Cow::Borrowed(bytes),
            };
            buffers[slot] = Some(backend.buffer_from(&bytes)?);
        }
        let ledger = (B::LEDGER_LEN > 0).then(|| backend.zeros(B::LEDGER_LEN)).transpose()?;
        Ok(State::from_buffers(plan, buffers, ledger)
            .with_rounding(self.state.rounding)
            .with_counters(counters)?)
    }
}
