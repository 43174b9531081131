//! A step as a list of operations, which is written down first so that only those that matter are run.

use alloc::vec::Vec;
use core::cell::RefCell;
use core::ops::Range;

use super::bounds::{Bounds, Precision};
use super::library::Format;
use crate::shape::Shape;

/// What a node does with its operands. Most are an [`Operation`](super::Operation) or a [`Fused`](super::Fused).
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// The same number in every element.
    Number(f64),
    /// The elements of an outside tensor, from a row-major index on.
    Read {
        source: usize,
        start: usize,
    },
    Write {
        source: usize,
        start: usize,
    },
    NoiseTable,
    AllReduce,
    Reshaped,
    /// The last axis from this index on.
    Part(usize),
    Concatenated,
    Transposed,
    Cast(Format),
    Add,
    Subtract,
    Multiply,
    Divide,
    Abs,
    Sqrt,
    Floor,
    WhereLess,
    WhereGreater,
    Sum(usize),
    Max(usize),
    Matmul,
    AddScaled(f64),
    AddQuotient(f64),
    Lerp(f64),
    Shrink(f64),
    SumOfSquares(usize),
    RoundToBf16,
}

pub(super) struct Node {
    pub kind: Kind,
    /// Places of earlier nodes.
    pub operands: Vec<usize>,
    pub sizes: [usize; 3],
    /// `None` if an element may be NaN or infinite.
    pub bounds: Option<Bounds>,
}

/// A tensor from outside the graph.
#[derive(Clone, Copy)]
pub(super) struct Source {
    pub place: usize,
    pub format: Format,
    pub bounds: Option<Bounds>,
}

/// Nodes run in the order in which they are made, and a result is freed after its last use.
pub(super) struct Graph {
    pub precision: Precision,
    /// Whether the library has the [`Fused`](super::Fused) operators.
    pub fuses: bool,
    pub nodes: RefCell<Vec<Node>>,
}

/// A tensor of three axes that has yet to be computed.
#[derive(Clone, Copy)]
pub(super) struct Value<'g> {
    pub graph: &'g Graph,
    pub node: usize,
    pub sizes: [usize; 3],
}

pub(super) fn sizes_of(shape: Shape) -> [usize; 3] {
    if shape.is_vector() { [1, 1, shape.len()] } else { [shape.matrices(), shape.rows(), shape.columns()] }
}

impl Graph {
    /// `exact` are the bounds of the result before it is rounded.
    pub fn push(
        &self,
        kind: Kind,
        operands: &[Value],
        sizes: [usize; 3],
        exact: Option<Bounds>,
    ) -> Value<'_> {
        let bounds = match kind {
            Kind::Number(_) => exact,
            _ => exact.and_then(|exact| self.precision.widened(exact)),
        };
        let mut nodes = self.nodes.borrow_mut();
        nodes.push(Node { kind, operands: operands.iter().map(|value| value.node).collect(), sizes, bounds });
        Value { graph: self, node: nodes.len() - 1, sizes }
    }

    pub fn filled(&self, number: f64, sizes: [usize; 3]) -> Value<'_> {
        let held = self.precision.rounded(number);
        self.push(
            Kind::Number(number),
            &[],
            sizes,
            held.is_finite().then_some(Bounds { least: held, most: held }),
        )
    }

    pub fn number(&self, number: f64) -> Value<'_> {
        self.filled(number, [1; 3])
    }

    /// In the type of the state.
    pub fn read(&self, source: Source, start: usize, sizes: [usize; 3]) -> Value<'_> {
        let value = self.push(Kind::Read { source: source.place, start }, &[], sizes, source.bounds);
        let format = self.precision.format;
        if source.format == format {
            value
        } else {
            self.push(Kind::Cast(format), &[value], sizes, source.bounds)
        }
    }

    /// Gives each target its elements from `start` on.
    pub fn write<'g>(&'g self, start: usize, pairs: impl IntoIterator<Item = (Source, Value<'g>)>) {
        // A view of one target would change as that is written, so it is copied first.
        let copied = |value: Value<'g>| match value.unshaped().kind() {
            Kind::Read { .. } => self.push(Kind::Multiply, &[value, self.number(1.0)], value.sizes, None),
            _ => value,
        };
        let pairs: Vec<_> = pairs.into_iter().map(|(target, value)| (target, copied(value).flat())).collect();
        for (target, value) in pairs {
            self.push(Kind::Write { source: target.place, start }, &[value], value.sizes, None);
        }
    }

    /// The elements of these values, end to end, as a `[1, 1, n]`.
    pub fn concatenated<'g>(&'g self, parts: impl IntoIterator<Item = Value<'g>>) -> Value<'g> {
        let parts: Vec<_> = parts.into_iter().map(Value::flat).collect();
        let sizes = [1, 1, parts.iter().map(|part| part.len()).sum()];
        match (&parts[..], parts[0].number()) {
            ([only], _) => *only,
            (_, Some(first)) if parts.iter().all(|part| part.number() == Some(first)) => {
                self.filled(first, sizes)
            }
            _ => {
                let bounds = parts.iter().map(|part| part.bounds()).reduce(|a, b| Some(a?.union(b?)));
                self.push(Kind::Concatenated, &parts, sizes, bounds.flatten())
            }
        }
    }

    /// Each value's sum over all ranks, in one collective.
    pub fn all_reduce<'g, const N: usize>(&'g self, values: [Value<'g>; N]) -> [Value<'g>; N] {
        let joined = self.concatenated(values);
        let (sums, mut end) = (self.push(Kind::AllReduce, &[joined], joined.sizes, None), 0);
        values.map(|value| {
            end += value.len();
            sums.part(end - value.len()..end).reshaped(value.sizes)
        })
    }
}

impl<'g> Value<'g> {
    pub fn kind(self) -> Kind {
        self.graph.nodes.borrow()[self.node].kind
    }

    pub fn operand(self, which: usize) -> Self {
        let nodes = self.graph.nodes.borrow();
        let node = nodes[self.node].operands[which];
        Self { node, sizes: nodes[node].sizes, ..self }
    }

    pub fn bounds(self) -> Option<Bounds> {
        self.graph.nodes.borrow()[self.node].bounds
    }

    /// Gives a new value the bounds of `twin`: the same but for rounding, in a form whose intervals are tighter.
    pub fn bounded_like(self, twin: Self) -> Self {
        match self.number() {
            Some(_) => self,
            None => self.graph.push(Kind::Reshaped, &[self], self.sizes, self.bounds().and(twin.bounds())),
        }
    }

    pub fn number(self) -> Option<f64> {
        if let Kind::Number(number) = self.kind() { Some(number) } else { None }
    }

    pub fn len(self) -> usize {
        self.sizes.iter().product()
    }

    pub fn resized(self, axis: usize, size: usize) -> [usize; 3] {
        core::array::from_fn(|other| if other == axis { size } else { self.sizes[other] })
    }

    /// An operation that only moves or picks elements.
    pub fn rearranged(self, kind: Kind, sizes: [usize; 3]) -> Self {
        match self.number() {
            Some(number) => self.graph.filled(number, sizes),
            None => self.graph.push(kind, &[self], sizes, self.bounds()),
        }
    }

    fn unshaped(self) -> Self {
        if self.kind() == Kind::Reshaped { self.operand(0).unshaped() } else { self }
    }

    pub fn reshaped(self, sizes: [usize; 3]) -> Self {
        if sizes == self.sizes { self } else { self.rearranged(Kind::Reshaped, sizes) }
    }

    pub fn flat(self) -> Self {
        self.reshaped([1, 1, self.len()])
    }

    pub fn part(self, range: Range<usize>) -> Self {
        let sizes = self.resized(2, range.len());
        if sizes == self.sizes { self } else { self.rearranged(Kind::Part(range.start), sizes) }
    }

    /// One element of a `[1, 1, n]`.
    pub fn at(self, place: usize) -> Self {
        self.part(place..place + 1)
    }

    /// The elements from the row-major index `start` on, with these sizes.
    pub fn window(self, start: usize, sizes: [usize; 3]) -> Self {
        if sizes == self.sizes {
            return self;
        }
        self.flat().part(start..start + sizes.iter().product::<usize>()).reshaped(sizes)
    }

    pub fn transposed(self) -> Self {
        self.rearranged(Kind::Transposed, [0, 2, 1].map(|axis| self.sizes[axis]))
    }
}
