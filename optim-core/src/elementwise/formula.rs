//! A rule as a list of operations, for a backend that prints a shader or calls a framework's operators.

use alloc::vec::Vec;
use core::cell::RefCell;
use core::ops::{Add, Div, Mul, Sub};

use super::math::{Math, sealed::Averaging};
use super::rule::Elementwise;
use crate::update::{Ema, MOST_SLOTS};

/// One step of an elementwise rule, as a computation graph.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Formula {
    /// The rule's name.
    pub name: &'static str,
    /// The operations, each after its operands. They depend on the rule's options and not on its numbers, so one
    /// compiled shader serves a whole run.
    pub nodes: Vec<Node>,
    /// The numbers of this step.
    pub constants: Vec<f64>,
    /// The moving averages of this step.
    pub emas: Vec<Ema>,
    /// The node of the direction `u`.
    pub direction: usize,
    /// The node of each slot's new value.
    pub state: [usize; MOST_SLOTS],
}

/// One elementwise operation of a [`Formula`]. Operands are places in [`Formula::nodes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    /// The weight.
    Weight,
    /// The gradient: scaled, clipped, and with any coupled weight decay.
    Gradient,
    /// The old value of this slot, or zero if it is not stored.
    Slot(usize),
    /// The number at this place of [`Formula::constants`].
    Constant(usize),
    /// `a + b`.
    Add(usize, usize),
    /// `a − b`.
    Sub(usize, usize),
    /// `a·b`.
    Mul(usize, usize),
    /// `a / b`.
    Div(usize, usize),
    /// `|a|`.
    Abs(usize),
    /// `√a`.
    Sqrt(usize),
    /// `c` where `a < b`, and elsewhere `d`.
    SelectLess(usize, usize, usize, usize),
    /// `a − (1 − β)·a + b`, rounded as the [`Ema`] at the third place of [`Formula::emas`] asks.
    DecayedPlus(usize, usize, usize),
    /// `a`, with zero for a subnormal, and held finite if the step [saturates](crate::backend::Update::saturates).
    InRange(usize),
    /// `a / (1 − lost)`, with the second number as the slot in the [ledger](crate::backend::ledger).
    SkipsMadeUp(usize, usize),
}

impl Node {
    /// The nodes that this one reads.
    pub fn operands(self) -> impl Iterator<Item = usize> {
        let (operands, count) = match self {
            Self::Weight | Self::Gradient | Self::Slot(_) | Self::Constant(_) => ([0; 4], 0),
            Self::Abs(a) | Self::Sqrt(a) | Self::InRange(a) | Self::SkipsMadeUp(a, _) => ([a; 4], 1),
            Self::Add(a, b)
            | Self::Sub(a, b)
            | Self::Mul(a, b)
            | Self::Div(a, b)
            | Self::DecayedPlus(a, b, _) => ([a, b, 0, 0], 2),
            Self::SelectLess(a, b, c, d) => ([a, b, c, d], 4),
        };
        operands.into_iter().take(count)
    }
}

impl Formula {
    pub(crate) fn trace<E: Elementwise>(scalars: &E::Scalars, is_unfused: bool) -> Self {
        let formula = RefCell::new(Self::default());
        let start = Traced { formula: &formula, node: 0, is_unfused };
        let (weight, gradient) = (start.then(Node::Weight), start.then(Node::Gradient));
        let mut state = core::array::from_fn::<_, MOST_SLOTS, _>(|slot| start.then(Node::Slot(slot)));
        let direction = E::direction(scalars, weight, gradient, &mut state[..E::SLOTS.len()]).node;
        Self { name: E::NAME, direction, state: state.map(|value| value.node), ..formula.take() }
    }
}

/// A node as a rule's [`Math`].
#[derive(Clone, Copy)]
struct Traced<'a> {
    formula: &'a RefCell<Formula>,
    node: usize,
    is_unfused: bool,
}

fn pushed<T>(list: &mut Vec<T>, item: T) -> usize {
    list.push(item);
    list.len() - 1
}

impl Traced<'_> {
    fn then(self, node: Node) -> Self {
        Self { node: pushed(&mut self.formula.borrow_mut().nodes, node), ..self }
    }
}

macro_rules! operators {
    ($($operator:ident::$method:ident),*) => {$(
        impl $operator for Traced<'_> {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                self.then(Node::$operator(self.node, other.node))
            }
        }

        impl $operator<f64> for Traced<'_> {
            type Output = Self;

            fn $method(self, other: f64) -> Self {
                self.$method(self.full_like(other))
            }
        }
    )*};
}
operators!(Add::add, Sub::sub, Mul::mul, Div::div);

impl Math for Traced<'_> {
    type Mask = [usize; 2];

    fn full_like(self, value: f64) -> Self {
        let place = pushed(&mut self.formula.borrow_mut().constants, value);
        self.then(Node::Constant(place))
    }

    fn abs(self) -> Self {
        self.then(Node::Abs(self.node))
    }

    fn sqrt(self) -> Self {
        self.then(Node::Sqrt(self.node))
    }

    fn min(self, other: Self) -> Self {
        Self::select(other.less_than(self), other, self)
    }

    fn max(self, other: Self) -> Self {
        Self::select(self.less_than(other), other, self)
    }

    fn less_than(self, other: Self) -> [usize; 2] {
        [self.node, other.node]
    }

    fn select([less, greater]: [usize; 2], then: Self, otherwise: Self) -> Self {
        then.then(Node::SelectLess(less, greater, then.node, otherwise.node))
    }

    fn may_be_set(_: [usize; 2]) -> bool {
        true
    }
}

impl Averaging for Traced<'_> {
    fn decayed_plus(self, ema: &Ema, gained: Self) -> Self {
        let place = pushed(&mut self.formula.borrow_mut().emas, *ema);
        self.then(Node::DecayedPlus(self.node, gained.node, place))
    }

    fn in_range(self) -> Self {
        self.then(Node::InRange(self.node))
    }

    fn with_skips_made_up(self, slot: usize) -> Self {
        self.then(Node::SkipsMadeUp(self.node, slot))
    }

    fn is_unfused(&self) -> bool {
        self.is_unfused
    }
}
