//! What a function does to single values, for those that a routine's compiled steps can compute without a call.

/// The operation that a function is, on the layouts of its arguments and its result.
///
/// It describes only the ordinary case. For an overflow, a zero divisor or anything else that is unusual, the caller
/// calls the function itself, so errors are always the function's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScalarForm {
    Arithmetic(Arithmetic),
    /// The least or the greatest of its arguments that are not NULL: the one that compares so with the others.
    Extreme(std::cmp::Ordering),
    /// The bytes of its first argument, and then those of its second.
    Concatenate,
    /// The text form of its argument, where its result is a string.
    TextForm,
    /// An array's element, given the array and the subscripts.
    Element,
    /// An array with one element replaced, given the new value, the array and the subscripts.
    SetElement,
    /// An array with a slice replaced, given the new values, the array, and a lower and an upper bound for each dimension.
    SetSlice,
    /// An array with its second argument as one more element.
    AppendElement,
    /// Its second argument, an array, with its first before the other elements.
    PrependElement,
    /// An array with the elements of another after its own.
    AppendArray,
    Measure(Measure),
}

/// An operation on one or two integers, floats or numerics. The result must fit the function's result type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Negate,
    Absolute,
    SquareRoot,
    BitAnd,
    BitOr,
    BitXor,
    ShiftLeft,
    ShiftRight,
    /// The nearest number of the result's type.
    Convert,
}

/// A number that depends only on an array's shape. All but the first take the number of a dimension.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    Cardinality,
    Length,
    Lower,
    Upper,
}
