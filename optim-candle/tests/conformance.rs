//! The checks that every backend must pass, on candle's operators.

use candle_core::{Device, Tensor};
use optim_candle::CandleOperators;
use optim_conformance::operators::OnOperators;
use optim_conformance::{Dtype, check_backend};
use optim_core::operators::{Format, Operation, Operators};

#[test]
fn the_operators_conform() {
    let dtypes = &[Dtype::F64, Dtype::F32, Dtype::Bf16, Dtype::F16];
    let report = check_backend(&OnOperators { operators: CandleOperators(Device::Cpu), dtypes });
    assert_eq!(report.lacks, ["GradientForms", "OneByte", "Threads"]);
}

/// A library that tells each tensor's bounds, takes small pieces, and writes them as the trait provides.
#[derive(Clone)]
struct Measuring(CandleOperators);

impl Operators for Measuring {
    type Tensor = Tensor;
    type Error = <CandleOperators as Operators>::Error;

    fn describe(&self, tensor: &Tensor) -> (usize, Option<Format>) {
        self.0.describe(tensor)
    }

    fn apply(&self, operation: Operation<'_, Tensor>, sizes: [usize; 3]) -> Result<Tensor, Self::Error> {
        self.0.apply(operation, sizes)
    }

    fn upload(&self, values: &[f64], format: Format) -> Result<Tensor, Self::Error> {
        self.0.upload(values, format)
    }

    fn download(&self, tensor: &Tensor) -> Result<Vec<f64>, Self::Error> {
        self.0.download(tensor)
    }

    fn bounds(&self, tensor: &Tensor) -> Option<[f64; 2]> {
        let values =
            self.download(tensor).ok().filter(|values| !values.iter().any(|value| value.is_nan()))?;
        Some([values.iter().copied().reduce(f64::min)?, values.iter().copied().reduce(f64::max)?])
    }

    fn piece_len(&self) -> usize {
        5000
    }
}

#[test]
fn they_conform_in_pieces_and_without_their_idle_guards() {
    let report = check_backend(&OnOperators {
        operators: Measuring(CandleOperators(Device::Cpu)),
        dtypes: &[Dtype::F32],
    });
    assert_eq!(report.lacks, ["16-bit weights", "GradientForms", "OneByte", "Threads"]);
}
