//! The tensor traits for [`Composed`].

use alloc::vec::Vec;

use super::composed::Composed;
use super::graph::sizes_of;
use super::library::{Format, Operation, Operators};
use super::matrix_rules::muon_together;
use super::pieces::{Piece, cut};
use super::step::{Given, Tensor};
use crate::backend::{
    AdafactorScalars, Backend, Gradients, Job, Kernels, MOST_SKIPS_IN_A_ROW, MuonScalars, Operands, Outcome,
    Plan, Storage, Update, ledger,
};
use crate::counters::Counters;
use crate::error::Error;
use crate::shape::Shape;
use crate::simd::Real;

/// One tensor of [`Composed::muon_together`].
#[derive(Debug)]
#[allow(missing_docs, reason = "each is named for what it holds")]
pub struct MuonMember<'a, T> {
    pub weights: &'a mut T,
    pub gradient: &'a T,
    pub momentum: Option<&'a mut T>,
    pub ledger: Option<&'a mut T>,
    pub scalars: &'a MuonScalars,
}

impl<O: Operators, R: Real> Composed<O, R> {
    /// Muon's kernel on several tensors of one `shape` and one Newton–Schulz iteration, which share each matmul.
    /// Unlike a step of one, it does not look whether the run has diverged.
    pub fn muon_together(
        &self,
        shape: Shape,
        members: Vec<MuonMember<'_, O::Tensor>>,
    ) -> Result<(), O::Error> {
        let iteration = |member: &MuonMember<'_, _>| (member.scalars.coefficients, member.scalars.steps);
        if shape.is_empty() || members.iter().any(|member| iteration(member) != iteration(&members[0])) {
            return Err(Error::Unsupported {
                option: "a batch of empty tensors, or of different iterations",
            }
            .into());
        }
        let ((graph, mut execution), mut tensors) = (self.start(), Vec::new());
        for MuonMember { weights, gradient, momentum, ledger, scalars } in members {
            self.check("weights", shape, weights)?;
            self.check("gradient", shape, gradient)?;
            momentum.as_deref().map_or(Ok(()), |momentum| self.check("optimizer state", shape, momentum))?;
            let given = Given { weights, gradient, state: [momentum, None, None, None], ledger, clip: None };
            let whole = cut(sizes_of(shape), 0, usize::MAX);
            tensors.push((Tensor::new(&graph, &mut execution, given, &scalars.update, whole), scalars));
        }
        muon_together(&tensors);
        execution.run(&graph)
    }

    fn step(
        &self,
        weights: &mut O::Tensor,
        gradient: &O::Tensor,
        Operands { shape, state, ledger, clip, .. }: Operands<'_, O::Tensor>,
        update: &Update,
        pieces: Vec<Piece>,
        rule: impl FnOnce(&Tensor),
    ) -> Result<Outcome, O::Error> {
        let counted = Counters { steps: update.step.saturating_sub(1), ..Counters::default() };
        if let Some(ledger) =
            ledger.as_ref().filter(|_| update.step > 1 && update.step % MOST_SKIPS_IN_A_ROW == 1)
            && ledger::settled(counted, &self.download(ledger)?).skipped_in_a_row >= MOST_SKIPS_IN_A_ROW
            && !self.norm(shape, gradient)?.is_finite()
        {
            return Err(Error::Diverged.into());
        }
        let (graph, mut execution) = self.start();
        let given = Given { weights, gradient, state, ledger, clip };
        rule(&Tensor::new(&graph, &mut execution, given, update, pieces));
        execution.run(&graph).map(|()| Outcome::Stepped)
    }

    fn check(&self, name: &'static str, shape: Shape, tensor: &O::Tensor) -> Result<(), O::Error> {
        let (len, format) = self.operators.describe(tensor);
        if format.is_none_or(|format| (format == Format::F64) != (Self::FORMAT == Format::F64)) {
            return Err(Error::Unsupported {
                option: "this mixture of types for weights, gradient and state",
            }
            .into());
        }
        Ok(Error::check_length(name, shape.len(), len)?)
    }
}

impl<O: Operators, R: Real> Backend for Composed<O, R> {
    type Real = R;
    type Buffer = O::Tensor;
    type Error = O::Error;

    const LEDGER_LEN: usize = ledger::PAGE;

    fn buffer_len(&self, buffer: &O::Tensor) -> usize {
        self.operators.describe(buffer).0
    }

    fn write_clip(
        &mut self,
        clip: &mut O::Tensor,
        squares: &[&O::Tensor],
        max_norm: f64,
    ) -> Result<(), O::Error> {
        self.join_squares(clip, squares, max_norm)
    }

    fn read_joint_norm(&mut self, clip: &O::Tensor) -> Result<f64, O::Error> {
        self.norm_on_host(clip)
    }
}

impl<O: Operators, R: Real> Gradients<O::Tensor> for Composed<O, R> {
    fn check_gradient(&self, shape: Shape, gradient: &O::Tensor) -> Result<(), O::Error> {
        self.check("gradient", shape, gradient)
    }

    fn gradient_norm(&mut self, shape: Shape, gradient: &O::Tensor) -> Result<f64, O::Error> {
        self.norm(shape, gradient)
    }

    fn sum_squares(
        &mut self,
        shape: Shape,
        gradient: &O::Tensor,
        squares: &mut O::Tensor,
    ) -> Result<(), O::Error> {
        self.write_squares(shape, gradient, squares)
    }
}

impl<O: Operators, R: Real> Kernels<O::Tensor, O::Tensor> for Composed<O, R> {
    fn check_weights(&self, shape: Shape, weights: &O::Tensor) -> Result<(), O::Error> {
        self.check("weights", shape, weights)
    }

    fn prepare(&mut self, plan: &Plan, _: &O::Tensor, _: &O::Tensor) -> Result<(), O::Error> {
        if plan.is_packed { Err(Error::Unsupported { option: "8-bit state" }.into()) } else { Ok(()) }
    }

    fn elementwise(
        &mut self,
        weights: &mut O::Tensor,
        gradient: &O::Tensor,
        operands: Operands<'_, O::Tensor>,
        job: &Job<'_, R>,
    ) -> Result<Outcome, O::Error> {
        let (formula, sizes) = (job.rule.formula(true), [1, 1, operands.shape.len()]);
        let pieces = cut(sizes, 2, self.operators.piece_len());
        self.step(weights, gradient, operands, job.update, pieces, |tensor| tensor.elementwise(&formula))
    }

    fn adafactor(
        &mut self,
        weights: &mut O::Tensor,
        gradient: &O::Tensor,
        operands: Operands<'_, O::Tensor>,
        scalars: &AdafactorScalars,
    ) -> Result<Outcome, O::Error> {
        let shape = operands.shape;
        let pieces = cut(sizes_of(shape), if scalars.factored { 1 } else { 2 }, self.operators.piece_len());
        self.step(weights, gradient, operands, &scalars.update, pieces, |tensor| {
            tensor.adafactor(scalars, shape)
        })
    }

    fn muon(
        &mut self,
        weights: &mut O::Tensor,
        gradient: &O::Tensor,
        operands: Operands<'_, O::Tensor>,
        scalars: &MuonScalars,
    ) -> Result<Outcome, O::Error> {
        let pieces = cut(sizes_of(operands.shape), 0, self.operators.piece_len());
        self.step(weights, gradient, operands, &scalars.update, pieces, |tensor| tensor.muon(scalars))
    }
}

impl<O: Operators, R: Real> Storage for Composed<O, R> {
    type Owned = O::Tensor;

    fn zeros(&mut self, len: usize) -> Result<O::Tensor, O::Error> {
        self.count(|counts| &mut counts.operations);
        self.operators.apply(Operation::Zeros(len, Self::FORMAT), [1, 1, len])
    }

    fn buffer_from(&mut self, bytes: &[u8]) -> Result<O::Tensor, O::Error> {
        let values: Vec<f64> = match Self::FORMAT {
            Format::F32 => bytes.as_chunks().0.iter().map(|&word| f32::from_le_bytes(word).into()).collect(),
            _ => bytes.as_chunks().0.iter().map(|&word| f64::from_le_bytes(word)).collect(),
        };
        self.upload(&values)
    }

    fn read(&mut self, buffers: &[&O::Tensor], sink: &mut dyn FnMut(&[u8])) -> Result<(), O::Error> {
        for buffer in buffers {
            for piece in self.download(buffer)?.chunks(1 << 16) {
                sink(&match Self::FORMAT {
                    Format::F32 => {
                        piece.iter().flat_map(|&value| (value as f32).to_le_bytes()).collect::<Vec<_>>()
                    }
                    _ => piece.iter().flat_map(|value| value.to_le_bytes()).collect(),
                });
            }
        }
        Ok(())
    }
}
