//! A statement in, a plan out.

pub mod plan;
