//! The names of the backend's scratch memory.

/// The backend's own tensors. Each grows to the largest need so far.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Slot {
    /// A run of a gradient that is not dense.
    Block,
    /// A quad for each piece of a sum, and for each whole sum.
    Pieces,
    Totals,
    Adafactor(usize),
    /// Muon shares none, since a step that waited may be recorded in the middle of any other.
    Muon(usize),
    MuonPieces,
    MuonQueue,
    /// For either product of a dispatch.
    PartialSums(usize),
    /// For each tensor of a dispatch.
    Detour(usize),
    /// A run of weights or of state that is stored in blocks.
    WideWeights,
    WideFirst,
    WideSecond,
    /// The squares of all gradients that are to be clipped together.
    JointSquares,
    /// The gate of a step that is not clipped. It is always open, and kernels note their faults in it.
    Status,
    /// The ledger of state that has none.
    Ledger,
    /// What an empty tensor is bound as.
    Unused,
}
