//! One value of any real type, to be compared with another.

use std::cmp::Ordering;

use super::Dtype;

/// An integer is kept as one, since a float64 cannot tell large ids apart.
#[derive(Clone, Copy, Debug)]
pub enum Number {
    Integer(i128),
    Real(f64),
}

impl Number {
    /// Reads one number. Of a complex value, that is the real part.
    pub fn from_bytes(bytes: &[u8], dtype: Dtype) -> Self {
        if dtype.is_integer() {
            let is_negative = !dtype.is_unsigned() && bytes[bytes.len() - 1] >= 0x80;
            let mut wide = [if is_negative { 0xff } else { 0 }; 16];
            wide[..bytes.len()].copy_from_slice(bytes);
            return Self::Integer(i128::from_le_bytes(wide));
        }
        match dtype.word() {
            4 => Self::Real(f32::from_le_bytes(bytes.as_chunks().0[0]).into()),
            _ => Self::Real(f64::from_le_bytes(bytes.as_chunks().0[0])),
        }
    }

    pub fn as_real(self) -> f64 {
        match self {
            Self::Integer(value) => value as f64,
            Self::Real(value) => value,
        }
    }

    /// Compares two numbers exactly. None if either is NaN.
    pub fn compare(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Integer(own), Self::Integer(other)) => Some(own.cmp(&other)),
            _ => self.as_real().partial_cmp(&other.as_real()),
        }
    }
}
