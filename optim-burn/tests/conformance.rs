//! The checks that every backend must pass, on burn's operators: Flex's, or with `--features burn/wgpu` a GPU's.

use burn::tensor::DType;
use optim_conformance::operators::OnOperators;
use optim_conformance::{Dtype, check_backend};

#[test]
fn the_operators_conform() {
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
    let report =
        check_backend(&OnOperators { operators: optim_burn::BurnOperators(device), dtypes: dtypes.leak() });
    assert_eq!(report.lacks, ["GradientForms", "OneByte", "Threads"]);
}
