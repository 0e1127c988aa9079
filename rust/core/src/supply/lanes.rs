//! One number for each of a block of paths. The compiler turns these loops into vector instructions.

use std::ops::{Add, Mul, Sub};

pub const LANES: usize = 32;

/// Single precision holds whole units exactly up to 16 million, and its error is far below that of sampling.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct Lanes(pub [f32; LANES]);

impl Lanes {
    #[inline(always)]
    pub fn all(value: f64) -> Self {
        Self([value as f32; LANES])
    }

    #[inline(always)]
    pub fn with(mut self, other: Self, function: impl Fn(f32, f32) -> f32) -> Self {
        for lane in 0..LANES {
            self.0[lane] = function(self.0[lane], other.0[lane]);
        }
        self
    }

    #[inline(always)]
    pub fn map(self, function: impl Fn(f32) -> f32) -> Self {
        self.with(self, |value, _| function(value))
    }

    #[inline(always)]
    pub fn min(self, other: Self) -> Self {
        self.with(other, |a, b| if a < b { a } else { b })
    }

    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        self.with(other, |a, b| if a > b { a } else { b })
    }

    #[inline(always)]
    pub fn positive(self) -> Self {
        self.max(Self::default())
    }

    #[inline(always)]
    pub fn sum(self) -> f64 {
        let mut parts = [0.0; 4];
        for four in self.0.chunks_exact(4) {
            parts.iter_mut().zip(four).for_each(|(part, &value)| *part += f64::from(value));
        }
        parts.iter().sum()
    }
}

macro_rules! lanewise {
    ($name:ident, $method:ident) => {
        impl $name for Lanes {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.with(other, f32::$method)
            }
        }
    };
}

lanewise!(Add, add);
lanewise!(Sub, sub);
lanewise!(Mul, mul);
