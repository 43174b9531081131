//! A whole model on a tensor type that optim-core does not know: a list of rows.
//!
//! The backend has one kernel, which runs every elementwise rule. It only walks through the tensor: the rule, the
//! weight decay, clipping, the guard and saved state come from optim-core.

use optim_core::backend::{Backend, Gradients, Job, Kernels, Operands, Outcome, Storage};
use optim_core::{Adam, Error, Lion, ModelOptimizer, Parameter, Schedule, Shape};

#[derive(Debug)]
struct Rows(Vec<Vec<f64>>);

impl Rows {
    fn values(&self) -> impl Iterator<Item = &f64> {
        self.0.iter().flatten()
    }
}

struct ByRows;

impl Backend for ByRows {
    type Real = f64;
    type Buffer = [f64];
    type Error = Error;

    fn buffer_len(&self, buffer: &[f64]) -> usize {
        buffer.len()
    }
}

impl Gradients<Rows> for ByRows {
    fn check_gradient(&self, shape: Shape, gradient: &Rows) -> Result<(), Error> {
        Error::check_length("rows", shape.total_rows(), gradient.0.len())?;
        gradient.0.iter().try_for_each(|row| Error::check_length("row", shape.columns(), row.len()))
    }

    fn gradient_norm(&mut self, _: Shape, gradient: &Rows) -> Result<f64, Error> {
        Ok(gradient.values().fold(0.0, |norm, g| g.hypot(norm)))
    }
}

impl Kernels<Rows, Rows> for ByRows {
    fn check_weights(&self, shape: Shape, weights: &Rows) -> Result<(), Error> {
        self.check_gradient(shape, weights)
    }

    fn elementwise(
        &mut self,
        weights: &mut Rows,
        gradient: &Rows,
        mut operands: Operands<'_, [f64]>,
        job: &Job<'_, f64>,
    ) -> Result<Outcome, Error> {
        let (columns, mut has_skipped) = (operands.shape.columns(), false);
        for (row, (weights, gradient)) in weights.0.iter_mut().zip(&gradient.0).enumerate() {
            let own = row * columns..(row + 1) * columns;
            let state = operands
                .state
                .each_mut()
                .map(|buffer| buffer.as_mut().map_or(&mut [][..], |buffer| &mut buffer[own.clone()]));
            has_skipped |= job.apply(own.start, weights, gradient, state)?;
        }
        Ok(if has_skipped { Outcome::SkippedElements } else { Outcome::Stepped })
    }
}

impl Storage for ByRows {
    type Owned = Vec<f64>;

    fn zeros(&mut self, len: usize) -> Result<Vec<f64>, Error> {
        Ok(vec![0.0; len])
    }

    fn buffer_from(&mut self, bytes: &[u8]) -> Result<Vec<f64>, Error> {
        Ok(bytes.as_chunks().0.iter().map(|&word| f64::from_le_bytes(word)).collect())
    }

    fn read(&mut self, buffers: &[&[f64]], sink: &mut dyn FnMut(&[u8])) -> Result<(), Error> {
        buffers.iter().copied().flatten().for_each(|value| sink(&value.to_le_bytes()));
        Ok(())
    }
}

/// Fits `y = A·x + b`, with Adam for the matrix and Lion for the bias.
fn main() -> Result<(), Box<dyn std::error::Error>> {
    let parameters = [Parameter::matrix("matrix", 2, 2)?, Parameter::vector("bias", 2)?];
    let rule = |parameter: &Parameter| {
        if parameter.shape().is_vector() { Lion::default().into() } else { Adam::default().into() }
    };
    let mut optimizer = ModelOptimizer::with_groups(&mut ByRows, parameters, rule)?.with_clipping(1.0)?;

    let targets = [[1.0, -2.0, 0.3], [3.0, 0.5, -0.7]];
    let (mut matrix, mut bias) = (Rows(vec![vec![0.0; 2]; 2]), Rows(vec![vec![0.0]; 2]));
    let schedule = Schedule::warmup_cosine(0.02, 100, 4000)?;
    for seen in 0..4000 {
        let x = [(seen as f64).sin(), (seen as f64 * 0.7).cos()];
        let errors = [0, 1].map(|row| {
            let (weights, target) = (&matrix.0[row], targets[row]);
            (weights[0] - target[0]) * x[0] + (weights[1] - target[1]) * x[1] + bias.0[row][0] - target[2]
        });
        let d_matrix = Rows(errors.map(|error| vec![error * x[0], error * x[1]]).into());
        let d_bias = Rows(errors.map(|error| vec![error]).into());
        let mut tensors = [("matrix", &mut matrix, &d_matrix), ("bias", &mut bias, &d_bias)];
        optimizer.step(&mut ByRows, &mut tensors, schedule.step(seen, 1)?)?;
    }

    let saved = optimizer.save(&mut ByRows)?;
    optimizer.load(&mut ByRows, &saved)?;
    let found: Vec<f64> = matrix.values().chain(bias.values()).copied().collect();
    println!("{found:.3?}");
    approx::assert_abs_diff_eq!(found[..], [1.0, -2.0, 3.0, 0.5, 0.3, -0.7][..], epsilon = 1e-2);
    Ok(())
}
