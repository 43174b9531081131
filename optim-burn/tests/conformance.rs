//! The checks that every backend must pass, on burn's operators: Flex's, or with `--features burn/wgpu` a GPU's.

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

use burn::tensor::DType;

fn runner() -> impl Runner {
    let device = burn::tensor::Device::default();
    let all = [
        (Dtype::F64, DType::F64),
        (Dtype::F32, DType::F32),
        (Dtype::Bf16, DType::BF16),
        (Dtype::F16, DType::F16),
    ];
    let dtypes: Vec<_> =
        all.into_iter().filter(|pair| device.supports_dtype(pair.1)).map(|pair| pair.0).collect();
    assert!(dtypes.contains(&Dtype::F32), "{device:?}");
    OnOperators { operators: optim_burn::BurnOperators(device), dtypes: dtypes.leak() }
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
