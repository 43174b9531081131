//! The values that a type of weights holds.

use optim_conformance::Dtype;

#[derive(Clone, Copy)]
pub struct NumberType {
    /// The bits after the point.
    bits: i32,
    pub least_normal: f64,
}

impl NumberType {
    pub fn of(dtype: Dtype) -> Self {
        let (bits, least_normal) = match dtype {
            Dtype::F64 => (52, f64::MIN_POSITIVE),
            Dtype::Bf16 => (7, f32::MIN_POSITIVE.into()),
            Dtype::F16 => (10, 2_f64.powi(-14)),
            Dtype::F32 | Dtype::Q8 => (23, f32::MIN_POSITIVE.into()),
        };
        Self { bits, least_normal }
    }

    pub fn is_16_bit(self) -> bool {
        self.bits < 16
    }

    /// The type of the state and of the arithmetic beside such weights.
    pub fn arithmetic(self) -> Self {
        if self.is_16_bit() { Self::of(Dtype::F32) } else { self }
    }

    /// The largest relative error of rounding to nearest.
    pub fn unit_roundoff(self) -> f64 {
        2_f64.powi(-self.bits - 1)
    }

    /// A unit in the last place: the distance between the two neighbours of `value`.
    pub fn ulp(self, value: f64) -> f64 {
        let power_of_two = f64::from_bits(value.abs().max(self.least_normal).to_bits() >> 52 << 52);
        power_of_two * 2_f64.powi(-self.bits)
    }

    pub fn below(self, value: f64) -> f64 {
        (value / self.ulp(value)).floor() * self.ulp(value)
    }

    pub fn above(self, value: f64) -> f64 {
        -self.below(-value)
    }

    pub fn nearest(self, value: f64) -> f64 {
        (value / self.ulp(value)).round_ties_even() * self.ulp(value)
    }

    /// The value of this type that was printed as `value`, with no fewer digits than an f32 has.
    pub fn printed_as(self, value: f64) -> Option<f64> {
        Some(self.nearest(value)).filter(|nearest| (nearest - value).abs() <= 1e-6 * value.abs())
    }
}
