mod mode;
pub use mode::*;
