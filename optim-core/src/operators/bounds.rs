//! Interval arithmetic, which shows the host that a guard against NaN, overflow or underflow has nothing to do.

use super::library::Format;

/// Every element is a number from `least` to `most`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Bounds {
    pub least: f64,
    pub most: f64,
}

impl Bounds {
    pub fn magnitude(self) -> f64 {
        self.most.max(-self.least)
    }

    pub fn add(self, other: Self) -> Self {
        Self { least: self.least + other.least, most: self.most + other.most }
    }

    pub fn multiply(self, other: Self) -> Self {
        let [a, b] = [self.least, self.most].map(|own| [own * other.least, own * other.most]);
        Self { least: a[0].min(a[1]).min(b[0]).min(b[1]), most: a[0].max(a[1]).max(b[0]).max(b[1]) }
    }

    pub fn scaled(self, factor: f64) -> Self {
        self.multiply(Self { least: factor, most: factor })
    }

    pub fn abs(self) -> Self {
        Self { least: self.least.max(-self.most).max(0.0), most: self.magnitude() }
    }

    pub fn union(self, other: Self) -> Self {
        Self { least: self.least.min(other.least), most: self.most.max(other.most) }
    }
}

/// The type of the state and of the arithmetic.
#[derive(Clone, Copy)]
pub(super) struct Precision {
    pub format: Format,
    pub least_normal: f64,
    pub greatest: f64,
}

impl Precision {
    pub fn rounded(self, number: f64) -> f64 {
        if self.format == Format::F32 { f64::from(number as f32) } else { number }
    }

    pub fn greatest_subnormal(self) -> f64 {
        if self.format == Format::F32 {
            f32::MIN_POSITIVE.next_down().into()
        } else {
            self.least_normal.next_down()
        }
    }

    pub fn is_normal(self, number: f64) -> bool {
        (self.least_normal..=self.greatest).contains(&number.abs())
    }

    /// The bounds of a computed result, given those of the exact one. A device may round a long sum badly, and may
    /// flush a subnormal to zero. `None` near overflow, so that two bounded values can always be added.
    pub fn widened(self, exact: Bounds) -> Option<Bounds> {
        let lowered = |least: f64| match least - least.abs() / 128.0 {
            lower if lower.abs() >= self.least_normal => lower,
            _ if least < 0.0 => -self.least_normal,
            _ => 0.0,
        };
        let limit = self.greatest / 4.0;
        (exact.least >= -limit && exact.most <= limit)
            .then(|| Bounds { least: lowered(exact.least), most: -lowered(-exact.most) })
    }
}
