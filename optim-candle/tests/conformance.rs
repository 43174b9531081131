//! The checks that every backend must pass, on candle's operators.

#![allow(dead_code, unused_imports, unused_macros, reason = "the shared files serve other backends too")]

#[path = "../../tests/tests/core/extremes.rs"]
mod extremes;
#[path = "../../tests/tests/core/options.rs"]
mod options;
#[path = "../../tests/tests/core/own_rule.rs"]
mod own_rule;
#[path = "../../tests/tests/core/suite.rs"]
mod suite;
#[path = "../../tests/tests/core/support.rs"]
mod support;

use conformance::operators::OnOperators;
use conformance::trial::{Dtype, Runner};

fn runner() -> impl Runner {
    let operators = optim_candle::CandleOperators(candle_core::Device::Cpu);
    OnOperators { operators, dtypes: &[Dtype::F64, Dtype::F32, Dtype::Bf16, Dtype::F16] }
}

macro_rules! register {
    ($($module:ident :: $check:ident),*) => {$(
        #[test]
        fn $check() {
            $module::$check(&runner());
        }
    )*};
}
suite::dense_checks!(register);
