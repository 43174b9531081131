//! Any elementwise rule as one `Copy` type, with no allocation.

use core::any::Any;
use core::marker::PhantomData;
use core::mem::MaybeUninit;

use super::clock::Clock;
use super::job::{Compiled, Scalars};
use super::rule::{Elementwise, OptionsMut};
use crate::beta::EmaDecay;
use crate::update::Update;

type Room = MaybeUninit<[u64; 16]>;

#[derive(Clone, Copy)]
pub(crate) struct AnyElementwise {
    /// Holds a rule of the type that `view` casts to.
    room: Room,
    view: fn(*mut Room) -> *mut dyn Erased,
}

impl AnyElementwise {
    #[inline(always)]
    pub fn new<E: Elementwise>(rule: E) -> Self {
        const {
            let fits = size_of::<E>() <= size_of::<Room>() && align_of::<E>() <= align_of::<Room>();
            assert!(fits, "a rule's config has at most 128 bytes, aligned to at most 8");
        }
        let mut room = Room::uninit();
        // SAFETY: the assertion has shown that the room is large enough for an `E`, and aligned for it.
        unsafe { room.as_mut_ptr().cast::<E>().write(rule) };
        Self { room, view: |room| room.cast::<E>() }
    }

    #[inline]
    pub fn get(&self) -> &dyn Erased {
        // SAFETY: the room holds the `E` that `view` casts to. An `E` is `Copy`, so a copy of the room holds one too.
        unsafe { &*(self.view)((&raw const self.room).cast_mut()) }
    }

    pub fn get_mut(&mut self) -> &mut dyn Erased {
        // SAFETY: the room holds the `E` that `view` casts to, and is borrowed exclusively.
        unsafe { &mut *(self.view)(&raw mut self.room) }
    }
}

/// [`Elementwise`] without its types.
pub(crate) trait Erased: Any {
    /// Works out this step's scalars, and lends them to `step`.
    fn with_scalars(&self, clock: &mut Clock, step: &mut dyn FnMut(&dyn Compiled, &Update));
    fn decays(&mut self) -> [Option<&mut EmaDecay>; 2];
    fn options(&mut self) -> Option<OptionsMut<'_>>;
    fn equals(&self, other: &dyn Any) -> bool;
    /// Printing floats would add 10 kB to a firmware that never asks for it.
    #[cfg(feature = "alloc")]
    fn as_debug(&self) -> &dyn core::fmt::Debug;
}

impl<E: Elementwise> Erased for E {
    fn with_scalars(&self, clock: &mut Clock, step: &mut dyn FnMut(&dyn Compiled, &Update)) {
        let scalars = self.scalars(clock);
        match clock.is_f64 {
            true => step(&Scalars::<E, f64>(scalars, PhantomData), &clock.update),
            false => step(&Scalars::<E, f32>(scalars, PhantomData), &clock.update),
        }
    }

    fn decays(&mut self) -> [Option<&mut EmaDecay>; 2] {
        Elementwise::decays(self)
    }

    fn options(&mut self) -> Option<OptionsMut<'_>> {
        Elementwise::options(self)
    }

    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }

    #[cfg(feature = "alloc")]
    fn as_debug(&self) -> &dyn core::fmt::Debug {
        self
    }
}

impl PartialEq for AnyElementwise {
    fn eq(&self, other: &Self) -> bool {
        self.get().equals(other.get())
    }
}

impl core::fmt::Debug for AnyElementwise {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        core::cfg_select! {
            feature = "alloc" => self.get().as_debug().fmt(f),
            _ => f.write_str(".."),
        }
    }
}
