//! A CPU tensor's memory, from a DLPack capsule. The capsule keeps it alive, and is left for Python to free.

use std::ffi::c_void;
use std::ptr::NonNull;
use std::slice::{from_raw_parts, from_raw_parts_mut};

use bytemuck::Pod;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::failure::{Result, refuse};

/// `DLTensor`, which a `DLManagedTensor` begins with.
#[repr(C)]
struct Described {
    data: *mut c_void,
    device_type: i32,
    device_id: i32,
    axes: i32,
    code: u8,
    bits: u8,
    lanes: u16,
    sizes: *const i64,
    strides: *const i64,
    byte_offset: u64,
}

const CPU: i32 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dtype {
    F64,
    F32,
    Bf16,
    F16,
    I64,
}

/// The bytes of a contiguous tensor.
pub struct Memory<Bytes> {
    pub dtype: Dtype,
    bytes: Bytes,
}

pub type Written<'a> = Memory<&'a mut [u8]>;
/// Other threads may be reading it too.
pub type Read<'a> = Memory<&'a [u8]>;

/// Where a tensor lies.
struct Place {
    dtype: Dtype,
    start: *mut u8,
    bytes: usize,
}

impl Place {
    fn of(capsule: &Bound<'_, PyCapsule>) -> Result<Self> {
        let pointer = capsule.pointer_checked(Some(c"dltensor"))?;
        // SAFETY: a capsule of this name holds a `DLManagedTensor`, which lives as long as the capsule.
        let tensor = unsafe { pointer.cast::<Described>().as_ref() };
        let dtype = match (tensor.device_type, tensor.code, tensor.bits, tensor.lanes) {
            (CPU, 2, 64, 1) => Dtype::F64,
            (CPU, 2, 32, 1) => Dtype::F32,
            (CPU, 4, 16, 1) => Dtype::Bf16,
            (CPU, 2, 16, 1) => Dtype::F16,
            (CPU, 0, 64, 1) => Dtype::I64,
            _ => return refuse("the tensor is not on the CPU, or is of a type that cannot be stepped"),
        };
        let list = |start: *const i64| match usize::try_from(tensor.axes) {
            // SAFETY: DLPack gives one size, and unless they are null one stride, for each axis.
            Ok(axes @ 1..) if !start.is_null() => unsafe { from_raw_parts(start, axes) },
            _ => &[],
        };
        let (sizes, strides, mut len) = (list(tensor.sizes), list(tensor.strides), 1_i64);
        if sizes.contains(&0) {
            return Ok(Self { dtype, start: NonNull::<u64>::dangling().as_ptr().cast(), bytes: 0 });
        }
        for (axis, &size) in sizes.iter().enumerate().rev() {
            if size != 1 && strides.get(axis).is_some_and(|&stride| stride != len) {
                return refuse("the tensor is not contiguous");
            }
            len = len.saturating_mul(size);
        }
        let bytes = len.checked_mul(i64::from(tensor.bits / 8)).and_then(|bytes| usize::try_from(bytes).ok());
        let start = tensor.data.cast::<u8>().wrapping_add(tensor.byte_offset as usize);
        match bytes {
            Some(bytes) if !tensor.data.is_null() => Ok(Self { dtype, start, bytes }),
            _ => refuse("the tensor has no memory"),
        }
    }

    fn overlaps(&self, other: &Self) -> bool {
        let [one, other] =
            [self, other].map(|place| place.start.addr()..place.start.addr().saturating_add(place.bytes));
        one.start.max(other.start) < one.end.min(other.end)
    }
}

type Capsules<'a, 'py, const N: usize> = [Option<&'a Bound<'py, PyCapsule>>; N];
type Borrowed<'a, const W: usize, const R: usize> = ([Option<Written<'a>>; W], [Option<Read<'a>>; R]);

/// The tensors' memory, if none that is written shares any with another. As in PyTorch's own kernels, it is for the
/// caller to keep other threads from writing or resizing them meanwhile.
pub fn borrow<'a, const W: usize, const R: usize>(
    written: Capsules<'a, '_, W>,
    read: Capsules<'a, '_, R>,
) -> Result<Borrowed<'a, W, R>> {
    let (mut to_write, mut to_read) = ([const { None::<Place> }; W], [const { None::<Place> }; R]);
    for (index, capsule) in written.into_iter().chain(read).enumerate() {
        let Some(place) = capsule.map(Place::of).transpose()? else { continue };
        if to_write.iter().flatten().any(|other| other.overlaps(&place)) {
            return refuse("a parameter, its gradient and its state must not share memory");
        }
        *if index < W { &mut to_write[index] } else { &mut to_read[index - W] } = Some(place);
    }
    let write = |Place { dtype, start, bytes }| {
        // SAFETY: the capsules keep these bytes alive for 'a, and they overlap no other slice that is made here.
        Memory { dtype, bytes: unsafe { from_raw_parts_mut(start, bytes) } }
    };
    let read = |Place { dtype, start, bytes }| {
        // SAFETY: the capsules keep these bytes alive for 'a, and they overlap none that are written.
        Memory { dtype, bytes: unsafe { from_raw_parts(start, bytes) } }
    };
    Ok((to_write.map(|place| place.map(write)), to_read.map(|place| place.map(read))))
}

const UNALIGNED: &str = "the tensor's memory is not aligned for its type";

impl<'a> Written<'a> {
    pub fn into_slice<T: Pod>(self) -> Result<&'a mut [T]> {
        bytemuck::try_cast_slice_mut(self.bytes).or_else(|_| refuse(UNALIGNED))
    }
}

impl<'a> Read<'a> {
    pub fn into_slice<T: Pod>(self) -> Result<&'a [T]> {
        bytemuck::try_cast_slice(self.bytes).or_else(|_| refuse(UNALIGNED))
    }
}
