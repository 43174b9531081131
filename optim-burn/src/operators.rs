//! burn's operators, for the route on a tensor's own device.

use burn::tensor::{Bool, DType, Device, Tensor, TensorData};
use optim_core::Error;
use optim_core::operators::{Format, Operand, Operation, Operators};

fn dtype_of(format: Format) -> DType {
    match format {
        Format::F64 => DType::F64,
        Format::F32 => DType::F32,
        Format::Bf16 => DType::BF16,
        Format::F16 => DType::F16,
    }
}

/// Any tensor as one row.
pub(crate) fn flat<const D: usize>(tensor: Tensor<D>) -> Tensor<3> {
    let len = tensor.shape().num_elements();
    tensor.reshape([1, 1, len])
}

/// burn's operators on one device, for [`Composed`](optim_core::operators::Composed).
#[derive(Clone, Debug)]
pub struct BurnOperators(pub Device);

fn spread(tensor: &Tensor<3>, sizes: [usize; 3]) -> Tensor<3> {
    if tensor.dims() == sizes { tensor.clone() } else { tensor.clone().expand(sizes) }
}

fn choose(mask: Tensor<3, Bool>, then: Operand<'_, Tensor<3>>, otherwise: &Tensor<3>) -> Tensor<3> {
    let sizes = mask.dims();
    match then {
        Operand::Tensor(then) => spread(otherwise, sizes).mask_where(mask, spread(then, sizes)),
        Operand::Number(then) => spread(otherwise, sizes).mask_fill(mask, then),
    }
}

impl Operators for BurnOperators {
    type Tensor = Tensor<3>;
    type Error = Error;

    fn describe(&self, tensor: &Tensor<3>) -> (usize, Option<Format>) {
        let mut formats = [Format::F64, Format::F32, Format::Bf16, Format::F16].into_iter();
        (tensor.shape().num_elements(), formats.find(|&format| dtype_of(format) == tensor.dtype()))
    }

    fn apply(&self, operation: Operation<'_, Tensor<3>>, sizes: [usize; 3]) -> Result<Tensor<3>, Error> {
        use Operand::{Number, Tensor as Other};
        Ok(match operation {
            Operation::Zeros(_, format) => Tensor::zeros(sizes, (&self.0, dtype_of(format))),
            Operation::Reshaped(a, _) => a.clone().to_device(&self.0).reshape(sizes),
            Operation::Part(a, range) => a.clone().narrow(2, range.start, range.len()),
            Operation::Concatenated(parts) => Tensor::cat(parts.to_vec(), 2),
            Operation::Transposed(a) => a.clone().swap_dims(1, 2),
            Operation::Cast(a, format) => a.clone().cast(dtype_of(format)),
            Operation::Add(a, Number(b)) => a.clone() + b,
            Operation::Add(a, Other(b)) => a.clone() + b.clone(),
            Operation::Subtract(a, b) => a.clone() - b.clone(),
            Operation::Multiply(a, Number(b)) => a.clone() * b,
            Operation::Multiply(a, Other(b)) => a.clone() * b.clone(),
            Operation::Divide(a, b) => a.clone() / b.clone(),
            Operation::Abs(a) => a.clone().abs(),
            Operation::Sqrt(a) => a.clone().sqrt(),
            Operation::Floor(a) => a.clone().floor(),
            Operation::WhereLess(a, Number(b), then, otherwise) => {
                choose(spread(a, sizes).lower_scalar(b), then, otherwise)
            }
            Operation::WhereLess(a, Other(b), then, otherwise) => {
                choose(spread(a, sizes).lower(spread(b, sizes)), then, otherwise)
            }
            Operation::WhereGreater(a, Number(b), then, otherwise) => {
                choose(spread(a, sizes).greater_scalar(b), then, otherwise)
            }
            Operation::WhereGreater(a, Other(b), then, otherwise) => {
                choose(spread(a, sizes).greater(spread(b, sizes)), then, otherwise)
            }
            Operation::Sum(a, axis) => a.clone().sum_dim(axis),
            Operation::Max(a, axis) => a.clone().max_dim(axis),
            Operation::Matmul(a, b) => a.clone().matmul(b.clone()),
        })
    }

    /// burn writes in place if nothing else holds the tensor.
    fn assign_part(&self, target: &mut Tensor<3>, start: usize, value: Tensor<3>) -> Result<(), Error> {
        let range = [0..1, 0..1, start..start + value.dims()[2]];
        target.inplace(|whole| flat(whole).to_device(&self.0).slice_assign(range, value));
        Ok(())
    }

    fn upload(&self, values: &[f64], format: Format) -> Result<Tensor<3>, Error> {
        let data = TensorData::new(values.to_vec(), [1, 1, values.len()]).convert_dtype(dtype_of(format));
        Ok(Tensor::from_data(data, (&self.0, dtype_of(format))))
    }

    fn download(&self, tensor: &Tensor<3>) -> Result<Vec<f64>, Error> {
        Ok(tensor.clone().try_into_data().map_err(|_| Error::Unreadable)?.iter().collect())
    }
}
