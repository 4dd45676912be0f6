//! What every type has besides its own functions.

use cottle_types::{Builder, DeclaredClass, DeclaredType, Order, TypeOperations};

use crate::{aggregate, comparison, form_functions};

/// Declares a type, built in or an extension's, with its input and output functions. If it has an order, it also gets
/// the six comparisons, `min` and `max`, and the operator class that lets it be indexed.
pub fn declare_type(b: &mut Builder, declared: DeclaredType, operations: &'static TypeOperations) {
    let DeclaredType { ty, name, .. } = declared;
    b.add_type(declared, operations);
    let stem = form_functions::stem(&declared);
    form_functions::declare_for(b, &stem, ty);
    if !matches!(operations.order, Order::None) {
        comparison::declare_between(b, &format!("{}_", stem.trim_end_matches('_')), ty, ty);
        aggregate::declare_extremes(b, ty);
        b.class(DeclaredClass::ordered(format!("{name}_ops"), ty, true));
    }
}
