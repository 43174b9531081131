//! The checks that every backend must pass, on candle's operators.

use optim_conformance::operators::OnOperators;
use optim_conformance::{Dtype, check_backend};

#[test]
fn the_operators_conform() {
    let operators = optim_candle::CandleOperators(candle_core::Device::Cpu);
    let report =
        check_backend(&OnOperators { operators, dtypes: &[Dtype::F64, Dtype::F32, Dtype::Bf16, Dtype::F16] });
    assert_eq!(report.lacks, ["GradientForms", "OneByte", "Threads"]);
}
