//! The slices of a tensor in host memory.

use burn::tensor::{DType, Device, TensorData};
use optim_core::cpu::{AnyGradient, AnyWeights, Gradient};
use optim_core::{bf16, f16};

use crate::error::Error;

/// burn does not say what kind a device is, other than in print.
pub fn is_host(device: &Device) -> bool {
    let printed = format!("{device:?}");
    ["Flex", "NdArray"].iter().any(|backend| printed.contains(backend))
}

/// Giving a large gradient's pages back to the system takes longer than SGD's step on it, so another thread does that.
pub fn free(gradient: TensorData) {
    if gradient.as_bytes().len() >= 1 << 24 {
        // Where no thread can start, the closure is dropped here.
        _ = std::thread::Builder::new().spawn(move || drop(gradient));
    }
}

fn unreadable(error: impl std::fmt::Display) -> Error {
    Error::Unsupported(format!("a tensor that cannot be read ({error})"))
}

pub fn weights_in(data: &mut TensorData) -> Result<AnyWeights<'_>, Error> {
    Ok(match data.dtype() {
        DType::F64 => data.as_mut_slice::<f64>().map_err(unreadable)?.into(),
        DType::BF16 => data.as_mut_slice::<bf16>().map_err(unreadable)?.into(),
        DType::F16 => data.as_mut_slice::<f16>().map_err(unreadable)?.into(),
        DType::F32 => data.as_mut_slice::<f32>().map_err(unreadable)?.into(),
        other => return Err(Error::Unsupported(format!("a parameter of type {other:?}"))),
    })
}

pub fn gradient_in(data: &TensorData) -> Result<AnyGradient<'_>, Error> {
    Ok(match data.dtype() {
        DType::F64 => Gradient::dense(data.as_slice::<f64>().map_err(unreadable)?).into(),
        DType::BF16 => Gradient::dense(data.as_slice::<bf16>().map_err(unreadable)?).into(),
        DType::F16 => Gradient::dense(data.as_slice::<f16>().map_err(unreadable)?).into(),
        _ => Gradient::dense(data.as_slice::<f32>().map_err(unreadable)?).into(),
    })
}
