//! Arithmetic on values, so that a rule reads as its formula.
//!
//! It is simplified as it is written down. A comparison that the bounds decide is dropped, and neighbouring operations
//! become one where the library has that. Bounds never decide what is joined, so they change no bit of a result.

use core::ops::{Add, Div, Mul, Sub};

use super::bounds::Bounds;
use super::graph::{Graph, Kind, Value};
use super::library::Format;

/// A value, or a number that stands for one.
pub(super) trait IntoValue<'g>: Copy {
    fn on(self, graph: &'g Graph) -> Value<'g>;
}

impl<'g> IntoValue<'g> for Value<'g> {
    fn on(self, _: &'g Graph) -> Self {
        self
    }
}

impl<'g> IntoValue<'g> for f64 {
    fn on(self, graph: &'g Graph) -> Value<'g> {
        graph.number(self)
    }
}

fn broadcast<'a, 'g: 'a>(values: impl Iterator<Item = &'a Value<'g>>) -> [usize; 3] {
    values.fold([1; 3], |sizes, value| [0, 1, 2].map(|axis| sizes[axis].max(value.sizes[axis])))
}

/// Over this, a numerator that has underflowed would give next to nothing.
const LEAST_DIVISOR: f64 = 1e-18;

impl<'g> Value<'g> {
    pub fn joint_sizes(values: &[Self]) -> [usize; 3] {
        broadcast(values.iter())
    }

    /// An elementwise operation. A number among its operands gets no more elements than the result needs of it.
    fn of<const N: usize>(kind: Kind, operands: [Self; N], exact: Option<Bounds>) -> Self {
        let (graph, sizes) = (operands[0].graph, broadcast(operands.iter()));
        let is_covered = broadcast(operands.iter().filter(|value| value.number().is_none())) == sizes;
        let shrunk = |value: Self| value.number().filter(|_| is_covered).map_or(value, |n| graph.number(n));
        graph.push(kind, &operands.map(shrunk), sizes, exact)
    }

    /// This value in place of an operation on `operands`: with their sizes, and like it, joined with no later one.
    fn in_place_of(self, operands: &[Self]) -> Self {
        match broadcast(operands.iter()) {
            sizes if sizes == self.sizes || self.number().is_some() => self.rearranged(Kind::Reshaped, sizes),
            sizes => Self::of(Kind::Add, [self, self.graph.filled(0.0, sizes)], self.bounds()),
        }
    }

    /// An operation on two numbers, which the host takes itself.
    fn on_host(self, other: Self, operation: fn(f64, f64) -> f64) -> Option<Self> {
        let rounded = |number| self.graph.precision.rounded(number);
        let result = rounded(operation(rounded(self.number()?), rounded(other.number()?)));
        Some(self.graph.number(result).in_place_of(&[self, other]))
    }

    fn joint_bounds(self, other: Self, join: fn(Bounds, Bounds) -> Bounds) -> Option<Bounds> {
        Some(join(self.bounds()?, other.bounds()?))
    }

    pub fn is_at_least(self, least: f64) -> bool {
        self.bounds().is_some_and(|bounds| bounds.least >= least)
    }

    fn operands_if(self, kind: Kind) -> Option<(Self, Self)> {
        (self.kind() == kind).then(|| (self.operand(0), self.operand(1)))
    }

    /// `(a, c)`, if this is a value `a` times a normal number `c`.
    fn as_scaled(self) -> Option<(Self, f64)> {
        let (value, factor) = self.operands_if(Kind::Multiply)?;
        let factor = factor.number().filter(|&factor| self.graph.precision.is_normal(factor))?;
        (value.sizes == self.sizes).then_some((value, factor))
    }

    /// As `as_scaled`, but it also takes `c` out of `(c·a)·b`, after which `a·b` may overflow.
    fn as_regrouped(self) -> Option<(Self, f64)> {
        self.as_scaled().or_else(|| {
            let (scaled, b) = self.operands_if(Kind::Multiply)?;
            scaled.as_scaled().filter(|_| b.number().is_none()).map(|(a, factor)| (a * b, factor))
        })
    }

    fn plus(self, other: Self) -> Self {
        if let Some(sum) = self.on_host(other, |a, b| a + b) {
            return sum;
        }
        let (bounds, orders) = (self.joint_bounds(other, Bounds::add), [(self, other), (other, self)]);
        if let Some((value, _)) = orders.iter().find(|(_, zero)| zero.number() == Some(0.0)) {
            return value.in_place_of(&[self, other]);
        }
        let fusable = orders.into_iter().filter(|(a, _)| self.graph.fuses && a.number().is_none());
        let scaled = fusable.filter_map(|(a, b)| Some((a, b.as_scaled()?)));
        let quotient = scaled.clone().find_map(|(a, (b, factor))| {
            Some((a, b, factor, b.operands_if(Kind::Divide).filter(|_| factor.abs() <= 1.0)?))
        });
        match (quotient, scaled.clone().next()) {
            (Some((a, b, factor, (top, bottom))), _) => {
                let apart = Self::of(Kind::AddScaled(factor), [a, b], bounds);
                let joined = Self::of(Kind::AddQuotient(factor), [a, top, bottom], bounds);
                bottom.where_less(LEAST_DIVISOR, apart, joined)
            }
            (_, Some((a, (b, factor)))) => Self::of(Kind::AddScaled(factor), [a, b], bounds),
            _ => Self::of(
                Kind::Add,
                if self.number().is_some() { [other, self] } else { [self, other] },
                bounds,
            ),
        }
    }

    fn minus(self, other: Self) -> Self {
        match (other.number(), other.as_scaled()) {
            (Some(number), _) => self + self.graph.filled(-number, other.sizes),
            (_, Some((value, factor))) if self.graph.fuses => self + value * -factor,
            _ => Self::of(
                Kind::Subtract,
                [self, other],
                self.joint_bounds(other, |a, b| a.add(b.scaled(-1.0))),
            ),
        }
    }

    fn times(self, other: Self) -> Self {
        if let Some(product) = self.on_host(other, |a, b| a * b) {
            return product;
        }
        let (a, b) = if self.number().is_some() { (other, self) } else { (self, other) };
        let bounds = match (b.number(), a.as_scaled()) {
            (Some(1.0), _) => return a.in_place_of(&[a, b]),
            (Some(0.0), _) if a.bounds().is_some() => return b.in_place_of(&[a, b]),
            (Some(outer), Some((value, inner)))
                if a.graph.fuses && a.graph.precision.is_normal(inner * outer) =>
            {
                return value * a.graph.filled(inner * outer, b.sizes);
            }
            // Taken factor by factor, a square could be negative.
            _ if a.node == b.node => a.bounds().map(|own| own.abs().multiply(own.abs())),
            (_, Some((value, factor))) if value.node == b.node => (b * b * factor).bounds(),
            _ => a.joint_bounds(b, Bounds::multiply),
        };
        Self::of(Kind::Multiply, [a, b], bounds)
    }

    fn over(self, other: Self) -> Self {
        let divisor = other.bounds().filter(|bounds| bounds.least >= self.graph.precision.least_normal);
        let inverse = divisor.map(|bounds| Bounds { least: 1.0 / bounds.most, most: 1.0 / bounds.least });
        self.on_host(other, |a, b| a / b).unwrap_or_else(|| match other.number() {
            Some(1.0) => self.in_place_of(&[self, other]),
            _ => {
                Self::of(Kind::Divide, [self, other], self.bounds().zip(inverse).map(|(a, b)| a.multiply(b)))
            }
        })
    }

    /// `self + weight·(gained / weight − self)` in one operator, if `gained` is a value times that weight.
    /// Where that overflows, and for any other `gained`, it is `plain`.
    pub fn lerp(self, gained: Self, weight: f64, plain: Self) -> Self {
        let Some((new, _)) =
            gained.as_regrouped().filter(|&(_, factor)| self.graph.fuses && factor == weight)
        else {
            return plain;
        };
        let joined = Self::of(Kind::Lerp(weight), [self, new], new.bounds().and(plain.bounds()));
        joined.abs().where_less(self.graph.precision.greatest, joined, plain)
    }

    pub fn without_subnormals(self) -> Self {
        let precision = self.graph.precision;
        let plain = self.abs().where_less(precision.least_normal, 0.0, self);
        // `hardshrink` need not keep NaN.
        if !self.graph.fuses || plain.kind() != Kind::WhereLess || self.bounds().is_none() {
            return plain;
        }
        Self::of(Kind::Shrink(precision.greatest_subnormal()), [self], plain.bounds())
    }

    pub fn cast(self, format: Format) -> Self {
        self.graph.push(Kind::Cast(format), &[self], self.sizes, None)
    }

    pub fn abs(self) -> Self {
        self.on_host(self, |a, _| a.abs())
            .unwrap_or_else(|| Self::of(Kind::Abs, [self], self.bounds().map(Bounds::abs)))
    }

    pub fn sqrt(self) -> Self {
        let root = |own: Bounds| Bounds { least: libm::sqrt(own.least), most: libm::sqrt(own.most) };
        self.on_host(self, |a, _| libm::sqrt(a)).unwrap_or_else(|| {
            Self::of(Kind::Sqrt, [self], self.bounds().filter(|own| own.least >= 0.0).map(root))
        })
    }

    pub fn floor(self) -> Self {
        self.on_host(self, |a, _| libm::floor(a)).unwrap_or_else(|| Self::of(Kind::Floor, [self], None))
    }

    pub fn squared(self) -> Self {
        self * self
    }

    pub fn sum(self, axis: usize) -> Self {
        let (terms, sizes) = (self.sizes[axis] as f64, self.resized(axis, 1));
        // Added one by one, each of many terms can be lost or rounded up whole.
        let bounds = self.bounds().map(|own| own.union(own.scaled(2.0 * terms)));
        let is_square = self.kind() == Kind::Multiply && self.operand(0).node == self.operand(1).node;
        match self.number() {
            _ if sizes == self.sizes => self,
            Some(number) => self.graph.filled(number * terms, sizes),
            None if is_square && self.graph.fuses => {
                self.graph.push(Kind::SumOfSquares(axis), &[self.operand(0)], sizes, bounds)
            }
            None => self.graph.push(Kind::Sum(axis), &[self], sizes, bounds),
        }
    }

    pub fn total(self) -> Self {
        self.sum(2).sum(1).sum(0)
    }

    pub fn max(self, axis: usize) -> Self {
        if self.sizes[axis] == 1 { self } else { self.rearranged(Kind::Max(axis), self.resized(axis, 1)) }
    }

    pub fn matmul(self, right: Self) -> Self {
        self.graph.push(Kind::Matmul, &[self, right], self.resized(2, right.sizes[2]), None)
    }

    fn choose(kind: Kind, operands: [Self; 4]) -> Self {
        let [a, b, then, otherwise] = operands;
        let (low, high) = if kind == Kind::WhereLess { (a, b) } else { (b, a) };
        let is = |one: Self, other: Self| one.node == other.node;
        let bounds = match low.bounds().zip(high.bounds()) {
            Some((low, high)) if low.most < high.least => return then.in_place_of(&operands),
            Some((low, high)) if low.least >= high.most => return otherwise.in_place_of(&operands),
            Some((a, b)) if is(then, high) && is(otherwise, low) => {
                Some(Bounds { least: a.least.max(b.least), ..a.union(b) })
            }
            _ => then.joint_bounds(otherwise, Bounds::union),
        };
        Self::of(kind, operands, bounds)
    }

    pub fn where_less(self, than: impl IntoValue<'g>, then: impl IntoValue<'g>, otherwise: Self) -> Self {
        Self::choose(Kind::WhereLess, [self, than.on(self.graph), then.on(self.graph), otherwise])
    }

    pub fn where_greater(self, than: impl IntoValue<'g>, then: impl IntoValue<'g>, otherwise: Self) -> Self {
        Self::choose(Kind::WhereGreater, [self, than.on(self.graph), then.on(self.graph), otherwise])
    }

    /// The larger of the two. NaN stays NaN here and in `at_most`, which libraries do not promise of their own `max`.
    pub fn at_least(self, least: impl IntoValue<'g>) -> Self {
        let least = least.on(self.graph);
        self.where_less(least, least, self)
    }

    pub fn at_most(self, most: f64) -> Self {
        self.where_greater(most, most, self)
    }

    pub fn clipped(self, limit: f64) -> Self {
        self.at_most(limit).at_least(-limit)
    }
}

macro_rules! operators {
    ($($operator:ident::$method:ident => $own:ident),*) => {$(
        impl<'g, Other: IntoValue<'g>> $operator<Other> for Value<'g> {
            type Output = Self;

            fn $method(self, other: Other) -> Self {
                self.$own(other.on(self.graph))
            }
        }
    )*};
}
operators!(Add::add => plus, Sub::sub => minus, Mul::mul => times, Div::div => over);
