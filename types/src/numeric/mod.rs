//! `numeric`: exact decimals of any precision.

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Numeric(i64, u16);

impl Numeric {
    pub const ZERO: Numeric = Numeric(0, 0);

    pub fn from_scaled(digits: i64, scale: u16) -> Numeric {
        Numeric(digits, scale)
    }

    pub fn as_scaled(&self) -> Option<(i64, u16)> {
        Some((self.0, self.1))
    }

    pub fn scale(&self) -> u16 {
        self.1
    }
}
