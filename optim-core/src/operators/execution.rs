//! Runs a graph in the library's operators.

use alloc::vec;
use alloc::vec::Vec;

use super::bounds::{Bounds, Precision};
use super::composed::Composed;
use super::graph::{Graph, Kind, Node, Source, Value};
use super::library::{Fused, Operand, Operation, Operators};
use super::rounding::noise_table;
use crate::simd::Real;

enum Held<'t, T> {
    /// With its elements in a row once a piece has needed that, since it may take a copy.
    Read(&'t T, Option<T>),
    /// No view of it is kept, so that a library with immutable tensors can write it in place.
    Write(&'t mut T),
}

/// The tensors that a graph reads and writes.
pub(super) struct Execution<'t, O: Operators, R> {
    backend: &'t Composed<O, R>,
    tensors: Vec<(Held<'t, O::Tensor>, usize)>,
}

impl<O: Operators, R: Real> Composed<O, R> {
    pub(super) fn start(&self) -> (Graph, Execution<'_, O, R>) {
        let precision = Precision {
            format: Self::FORMAT,
            least_normal: R::LEAST_NORMAL.get(),
            greatest: R::GREATEST.get(),
        };
        let graph = Graph { precision, fuses: O::FUSES, nodes: Default::default() };
        (graph, Execution { backend: self, tensors: Vec::new() })
    }
}

impl<'t, O: Operators, R: Real> Execution<'t, O, R> {
    fn source(&self, tensor: &O::Tensor) -> (Source, usize) {
        let (len, format) = self.backend.operators.describe(tensor);
        let bounds = self.backend.operators.bounds(tensor).map(|[least, most]| Bounds { least, most });
        (
            Source { place: self.tensors.len(), format: format.unwrap_or(Composed::<O, R>::FORMAT), bounds },
            len,
        )
    }

    pub fn input(&mut self, tensor: &'t O::Tensor) -> Source {
        let (source, len) = self.source(tensor);
        self.tensors.push((Held::Read(tensor, None), len));
        source
    }

    pub fn target(&mut self, tensor: &'t mut O::Tensor) -> Source {
        let (source, len) = self.source(tensor);
        self.tensors.push((Held::Write(tensor), len));
        source
    }

    /// Takes the graph's writes.
    pub fn run(mut self, graph: &Graph) -> Result<(), O::Error> {
        self.results(&graph.nodes.borrow(), None).map(drop)
    }

    pub fn compute(mut self, value: Value) -> Result<O::Tensor, O::Error> {
        let nodes = value.graph.nodes.borrow();
        let results = self.results(&nodes, Some(value.node))?;
        self.tensor(&nodes[value.node], &results[value.node])
    }

    fn results(&mut self, nodes: &[Node], wanted: Option<usize>) -> Result<Vec<Option<O::Tensor>>, O::Error> {
        let mut readers = vec![0_usize; nodes.len()];
        for (place, node) in nodes.iter().enumerate().rev() {
            // Every rank has to join a collective, whatever it knows of its own shard.
            readers[place] += usize::from(
                Some(place) == wanted || matches!(node.kind, Kind::Write { .. } | Kind::AllReduce),
            );
            if readers[place] > 0 {
                node.operands.iter().for_each(|&operand| readers[operand] += 1);
            }
        }
        let mut results = Vec::with_capacity(nodes.len());
        for (place, node) in nodes.iter().enumerate() {
            if readers[place] == 0 {
                results.push(None);
                continue;
            }
            results.push(self.evaluate(node, nodes, &results)?);
            for &operand in &node.operands {
                readers[operand] -= 1;
                if readers[operand] == 0 {
                    results[operand] = None;
                }
            }
        }
        Ok(results)
    }

    fn apply(&self, operation: Operation<'_, O::Tensor>, sizes: [usize; 3]) -> Result<O::Tensor, O::Error> {
        if !matches!(operation, Operation::Reshaped(..) | Operation::Part(..) | Operation::Transposed(..)) {
            self.backend.count(|counts| &mut counts.operations);
        }
        self.backend.operators.apply(operation, sizes)
    }

    /// A number becomes a tensor only if an operator needs that.
    fn tensor(&self, node: &Node, result: &Option<O::Tensor>) -> Result<O::Tensor, O::Error> {
        if let Some(tensor) = result {
            return Ok(tensor.clone());
        }
        let len = node.sizes.iter().product();
        let zeros = self.apply(Operation::Zeros(len, Composed::<O, R>::FORMAT), [1, 1, len])?;
        let zeros = self.apply(Operation::Reshaped(&zeros, node.sizes), node.sizes)?;
        match node.kind {
            Kind::Number(n) if n != 0.0 => self.apply(Operation::Add(&zeros, Operand::Number(n)), node.sizes),
            _ => Ok(zeros),
        }
    }

    fn read(&mut self, source: usize, start: usize, sizes: [usize; 3]) -> Result<O::Tensor, O::Error> {
        let (operators, len) = (&self.backend.operators, sizes.iter().product());
        let reshaped = |tensor: &O::Tensor, sizes| operators.apply(Operation::Reshaped(tensor, sizes), sizes);
        let flat = match &mut self.tensors[source] {
            (Held::Read(tensor, _), whole) if *whole == len => return reshaped(tensor, sizes),
            (Held::Write(tensor), whole) if *whole == len => return reshaped(tensor, sizes),
            (Held::Read(_, Some(flat)), _) => flat.clone(),
            (Held::Read(tensor, flat), whole) => flat.insert(reshaped(tensor, [1, 1, *whole])?).clone(),
            (Held::Write(tensor), whole) => reshaped(tensor, [1, 1, *whole])?,
        };
        reshaped(&operators.apply(Operation::Part(&flat, start..start + len), [1, 1, len])?, sizes)
    }

    fn evaluate(
        &mut self,
        node: &Node,
        nodes: &[Node],
        results: &[Option<O::Tensor>],
    ) -> Result<Option<O::Tensor>, O::Error> {
        let (backend, sizes) = (self.backend, node.sizes);
        let tensor = |which: usize| self.tensor(&nodes[node.operands[which]], &results[node.operands[which]]);
        let either = |which: usize| match &nodes[node.operands[which]] {
            Node { kind: Kind::Number(number), sizes: [1, 1, 1], .. } => Ok(Err(*number)),
            _ => tensor(which).map(Ok),
        };
        let apply = |operation: Operation<'_, O::Tensor>| self.apply(operation, sizes);
        let fused = |operation: Fused<'_, O::Tensor>| {
            backend.count(|counts| &mut counts.operations);
            backend.operators.apply_fused(operation)
        };
        Ok(Some(match node.kind {
            Kind::Number(_) => return Ok(None),
            Kind::Read { source, start } => self.read(source, start, sizes)?,
            Kind::Write { source, start } => {
                let value = tensor(0)?;
                match &mut self.tensors[source] {
                    (Held::Write(target), len) if *len == sizes[2] => {
                        backend.operators.assign(target, value)?
                    }
                    (Held::Write(target), _) => backend.operators.assign_part(target, start, value)?,
                    (Held::Read(..), _) => unreachable!("only a target is written"),
                }
                return Ok(None);
            }
            Kind::NoiseTable => match backend.noise_table.get() {
                Some(table) => table.clone(),
                None => {
                    backend.upload(&noise_table()).inspect(|new| _ = backend.noise_table.set(new.clone()))?
                }
            },
            Kind::AllReduce => backend.operators.all_reduce(&tensor(0)?)?,
            Kind::Reshaped if nodes[node.operands[0]].sizes == sizes => tensor(0)?,
            Kind::Reshaped => apply(Operation::Reshaped(&tensor(0)?, sizes))?,
            Kind::Part(start) => apply(Operation::Part(&tensor(0)?, start..start + sizes[2]))?,
            Kind::Concatenated => apply(Operation::Concatenated(
                &(0..node.operands.len()).map(tensor).collect::<Result<Vec<_>, _>>()?,
            ))?,
            Kind::Transposed => apply(Operation::Transposed(&tensor(0)?))?,
            Kind::Cast(format) => apply(Operation::Cast(&tensor(0)?, format))?,
            Kind::Add => apply(Operation::Add(&tensor(0)?, operand(&either(1)?)))?,
            Kind::Subtract => apply(Operation::Subtract(&tensor(0)?, &tensor(1)?))?,
            Kind::Multiply => apply(Operation::Multiply(&tensor(0)?, operand(&either(1)?)))?,
            Kind::Divide => apply(Operation::Divide(&tensor(0)?, &tensor(1)?))?,
            Kind::Abs => apply(Operation::Abs(&tensor(0)?))?,
            Kind::Sqrt => apply(Operation::Sqrt(&tensor(0)?))?,
            Kind::Floor => apply(Operation::Floor(&tensor(0)?))?,
            Kind::WhereLess | Kind::WhereGreater => {
                let choice =
                    if node.kind == Kind::WhereLess { Operation::WhereLess } else { Operation::WhereGreater };
                apply(choice(&tensor(0)?, operand(&either(1)?), operand(&either(2)?), &tensor(3)?))?
            }
            Kind::Sum(axis) => apply(Operation::Sum(&tensor(0)?, axis))?,
            Kind::Max(axis) => apply(Operation::Max(&tensor(0)?, axis))?,
            Kind::Matmul => apply(Operation::Matmul(&tensor(0)?, &tensor(1)?))?,
            Kind::AddScaled(factor) => fused(Fused::AddScaled(&tensor(0)?, &tensor(1)?, factor))?,
            Kind::AddQuotient(factor) => {
                fused(Fused::AddQuotient(&tensor(0)?, &tensor(1)?, &tensor(2)?, factor))?
            }
            Kind::Lerp(weight) => fused(Fused::Lerp(&tensor(0)?, &tensor(1)?, weight))?,
            Kind::Shrink(limit) => fused(Fused::Shrink(&tensor(0)?, limit))?,
            Kind::SumOfSquares(axis) => fused(Fused::SumOfSquares(&tensor(0)?, axis))?,
            Kind::RoundToBf16 => fused(Fused::RoundToBf16(&tensor(0)?, &tensor(1)?))?,
        }))
    }
}

fn operand<T>(either: &Result<T, f64>) -> Operand<'_, T> {
    either.as_ref().map_or_else(|&number| Operand::Number(number), Operand::Tensor)
}
