//! The route on a tensor's own device.

use candle_core::{DType, Device, Result, Tensor, Var};
use optim_core::operators::{Format, Operand, Operation, Operators};

use crate::failure::Failure;

const FORMATS: [(Format, DType); 4] = [
    (Format::F64, DType::F64),
    (Format::F32, DType::F32),
    (Format::Bf16, DType::BF16),
    (Format::F16, DType::F16),
];

fn dtype_of(format: Format) -> DType {
    FORMATS.iter().find(|pair| pair.0 == format).map_or(DType::F32, |pair| pair.1)
}

/// candle's operators on one device, for [`Composed`](optim_core::operators::Composed).
#[derive(Clone, Debug)]
pub struct CandleOperators(pub Device);

impl CandleOperators {
    /// A number is made on the device: candle's own scalars are copied from the host.
    fn spread(&self, operand: Operand<'_, Tensor>, dtype: DType, sizes: &[usize]) -> Result<Tensor> {
        match operand {
            Operand::Tensor(tensor) => tensor.broadcast_as(sizes),
            Operand::Number(number) => {
                Tensor::zeros(1, dtype, &self.0)?.affine(1.0, number)?.broadcast_as(sizes)
            }
        }
    }

    fn compute(&self, operation: Operation<'_, Tensor>, sizes: &[usize]) -> Result<Tensor> {
        let choose =
            |compare: fn(&Tensor, &Tensor) -> Result<Tensor>, a: &Tensor, than, then, otherwise: &Tensor| {
                compare(&a.broadcast_as(sizes)?, &self.spread(than, a.dtype(), sizes)?)?.where_cond(
                    &self.spread(then, otherwise.dtype(), sizes)?,
                    &otherwise.broadcast_as(sizes)?,
                )
            };
        match operation {
            Operation::Zeros(_, format) => Tensor::zeros(sizes, dtype_of(format), &self.0),
            Operation::Reshaped(a, _) => a.detach().to_device(&self.0)?.reshape(sizes),
            Operation::Part(a, range) => a.narrow(2, range.start, range.len()),
            Operation::Concatenated(parts) => Tensor::cat(parts, 2),
            Operation::Transposed(a) => a.transpose(1, 2),
            Operation::Cast(a, format) => a.to_dtype(dtype_of(format)),
            Operation::Add(a, Operand::Number(b)) => a.affine(1.0, b),
            Operation::Add(a, Operand::Tensor(b)) => a.broadcast_add(b),
            Operation::Subtract(a, b) => a.broadcast_sub(b),
            Operation::Multiply(a, Operand::Number(b)) => a.affine(b, -0.0),
            Operation::Multiply(a, Operand::Tensor(b)) => a.broadcast_mul(b),
            Operation::Divide(a, b) => a.broadcast_div(b),
            Operation::Abs(a) => a.abs(),
            Operation::Sqrt(a) => a.sqrt(),
            Operation::Floor(a) => a.floor(),
            Operation::WhereLess(a, than, then, otherwise) => {
                choose(|a, b| a.lt(b), a, than, then, otherwise)
            }
            Operation::WhereGreater(a, than, then, otherwise) => {
                choose(|a, b| a.gt(b), a, than, then, otherwise)
            }
            Operation::Sum(a, axis) => a.sum_keepdim(axis),
            Operation::Max(a, axis) => a.max_keepdim(axis),
            Operation::Matmul(a, b) => a.contiguous()?.matmul(&b.contiguous()?),
        }
    }
}

impl Operators for CandleOperators {
    type Tensor = Tensor;
    type Error = Failure;

    fn describe(&self, tensor: &Tensor) -> (usize, Option<Format>) {
        (tensor.elem_count(), FORMATS.iter().find(|pair| pair.1 == tensor.dtype()).map(|pair| pair.0))
    }

    fn apply(
        &self,
        operation: Operation<'_, Tensor>,
        sizes: [usize; 3],
    ) -> std::result::Result<Tensor, Failure> {
        Ok(self.compute(operation, &sizes)?)
    }

    /// A variable is written in place, since the model holds it too.
    fn assign(&self, target: &mut Tensor, value: Tensor) -> std::result::Result<(), Failure> {
        if target.is_variable() {
            Var::from_tensor(target)?.set(&value.reshape(target.shape())?.to_device(target.device())?)?;
        } else {
            *target = value;
        }
        Ok(())
    }

    /// In place. What is no variable is first copied, since candle cannot tell whether a clone shares its memory.
    fn assign_part(
        &self,
        target: &mut Tensor,
        start: usize,
        value: Tensor,
    ) -> std::result::Result<(), Failure> {
        if start == 0 && !target.is_variable() {
            *target = target.detach().force_contiguous()?;
        }
        let value = value.flatten_all()?.to_device(target.device())?.contiguous()?;
        Ok(target.detach().flatten_all()?.slice_set(&value, 0, start)?)
    }

    fn upload(&self, values: &[f64], format: Format) -> std::result::Result<Tensor, Failure> {
        // Not every device has f64.
        let on_host = Tensor::from_slice(values, (1, 1, values.len()), &Device::Cpu)?;
        Ok(on_host.to_dtype(dtype_of(format))?.to_device(&self.0)?)
    }

    fn download(&self, tensor: &Tensor) -> std::result::Result<Vec<f64>, Failure> {
        Ok(tensor.flatten_all()?.to_device(&Device::Cpu)?.to_dtype(DType::F64)?.to_vec1()?)
    }
}
