//! The geometric types: `point`, `line`, `lseg`, `box`, `path`, `polygon` and `circle`.
//!
//! Each shape has a file, with the functions that relate it to those before it in that list. Their arithmetic fails on
//! overflow and underflow as that of `double precision` does, and most of their comparisons have a tolerance: see
//! [`real`]. Such comparisons are no order, so shapes cannot be sorted, grouped or kept in a B-tree.

/// Declares functions, one for each line of the form `role "names"(argument: Type, ...) -> Type = body;`.
///
/// The role may be left out. It is either the symbols of the operators that the function stands behind, or the context
/// in which it is a cast, and it applies to the first of the names. The body may give an `Option`, and may use `?`.
macro_rules! functions {
    ($b:ident:) => {};
    ($b:ident: $context:ident $names:literal $arguments:tt -> $result:ty = $body:expr; $($rest:tt)*) => {
        $b.cast(cottle_types::CastContext::$context);
        functions!($b: $names $arguments -> $result = $body; $($rest)*);
    };
    ($b:ident: $names:literal ($($argument:ident: $ty:ty),*) -> $result:ty = $body:expr; $($rest:tt)*) => {
        let body = cottle_types::Body::Row(|row, out| {
            let mut positions = 0..;
            $(let $argument = <$ty as super::stored::Argument>::of(row, positions.next().unwrap_or_default());)*
            out.put($body)
        });
        for name in $names.split(' ') {
            let arguments = [$(<$ty as super::stored::Typed>::TYPE),*];
            $b.add(cottle_types::Function::typed(name, &arguments, <$result as super::stored::Typed>::TYPE, body));
        }
        functions!($b: $($rest)*);
    };
    ($b:ident: $symbols:literal $names:literal $arguments:tt -> $result:ty = $body:expr; $($rest:tt)*) => {
        $symbols.split(' ').for_each(|symbol| _ = $b.operator(symbol));
        functions!($b: $names $arguments -> $result = $body; $($rest)*);
    };
}

mod circle;
mod line;
mod path;
mod point;
mod polygon;
mod real;
mod rectangle;
mod segment;
mod stored;
mod subscript;
mod text;

use cottle_types::{BinaryForm, Builder, Category, DeclaredType, Oid, Result, TypeOperations, spend};
use text::{Printer, Written};

/// What [`spend`] is told for each point or edge that a loop visits.
const STEP_COST: usize = 64;

/// Whether a test that can fail holds for any item. It can be cancelled.
fn any<T>(items: impl IntoIterator<Item = T>, test: impl Fn(T) -> Result<bool>) -> Result<bool> {
    for item in items {
        spend(STEP_COST)?;
        if test(item)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Declares a shape's type, with the OID of its array and its `typlen`.
fn declare_shape<S: Written>(b: &mut Builder, array: u32, length: i16) {
    let operations = const {
        &TypeOperations {
            read_text: |_, text, out| out.put(S::parse(text)?),
            write_text: |form, value, out| {
                let extra_float_digits = form.environment.extra_float_digits();
                S::load(value.bytes()).print(&mut Printer { extra_float_digits, out })
            },
            binary: BinaryForm::Own {
                read: |_, reader, out| out.put(S::receive(reader)?),
                write: |_, value, out| {
                    S::load(value.bytes()).send(out);
                    Ok(())
                },
            },
            ..TypeOperations::TEXT
        }
    };
    let declared = DeclaredType::built_in(S::TYPE, S::NAME, Oid(array), Category::Geometric);
    crate::declare_type(b, DeclaredType { length, ..declared }, operations);
}

pub(crate) fn declare(b: &mut Builder) {
    declare_shape::<point::Point>(b, 1017, 16);
    declare_shape::<line::Line>(b, 629, 24);
    declare_shape::<segment::Segment>(b, 1018, 32);
    declare_shape::<rectangle::Rectangle>(b, 1020, 32);
    declare_shape::<path::Path>(b, 1019, -1);
    declare_shape::<polygon::Polygon>(b, 1027, -1);
    declare_shape::<circle::Circle>(b, 719, 24);
    point::declare(b);
    line::declare(b);
    segment::declare(b);
    rectangle::declare(b);
    path::declare(b);
    polygon::declare(b);
    circle::declare(b);
    subscript::declare(b);
}
