//! Work that is held back in the hope of joining it to more. No later command can tell.

use optim_core::Shape;
use optim_core::backend::MuonScalars;

use crate::matrix::Finish;
use crate::{Matrix, Tensor};

#[derive(Default)]
pub(crate) struct Deferred {
    /// The last matmul. It shares its dispatch with the next, if that comes at once and does not depend on it.
    pub matmul: Option<Tiled>,
    /// Tensors whose gradient has been read. Those of one shape are orthogonalised together.
    pub muon: Vec<WaitingMuon>,
}

/// A matmul that fits its bindings.
#[derive(Clone)]
pub(crate) struct Tiled {
    pub left: Matrix,
    /// Transposed.
    pub right: Matrix,
    pub out: Matrix,
    pub scale: f32,
    pub adds: bool,
    pub finish: Option<Finish>,
}

/// A Muon step of which only the gradient has been read.
pub(crate) struct WaitingMuon {
    pub weights: Tensor,
    pub momentum: Tensor,
    pub shape: Shape,
    pub scalars: MuonScalars,
    /// The gate and the ledger.
    pub guards: [Tensor; 2],
    /// The gradient as the rule sees it.
    pub gradient: Tensor,
}
