//! Finds the way from one type to another: a declared cast, element by element, or through the text forms.

use std::sync::LazyLock;

use super::{Body, Function, FunctionHandle, Resources, Row, RowFunction, Volatility, registry};
use crate::array::Array;
use crate::{Call, Category, Column, Kind, Oid, Result, Type, forms};

/// Where a cast may be applied. Each context allows the casts of those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CastContext {
    Implicit,
    Assignment,
    Explicit,
}

/// A way from one type to another.
#[derive(Clone, Debug)]
pub struct Cast {
    /// Only one that was declared for just these types has one.
    pub oid: Oid,
    pub from: Type,
    pub to: Type,
    pub context: CastContext,
    /// `None` when the value stays as it is. The function takes one argument, and the actual types from its [`Call`].
    pub function: Option<FunctionHandle>,
}

/// Finds the cast that a catalog defines between two types that are not domains.
pub type DefinedCasts<'a> = &'a dyn Fn(Type, Type) -> Option<Cast>;

/// The built-in casts.
pub fn casts() -> impl Iterator<Item = &'static Cast> {
    registry().casts.values()
}

/// A conversion that serves many types, with one entry for each volatility that it may have.
struct Generic([Function; 2]);

impl Generic {
    fn new(name: &'static str, body: RowFunction) -> Generic {
        let function = Function::typed(name, &[Type::ANY], Type::ANY, Body::Row(body));
        let mut stable = function.clone();
        stable.stable();
        Generic([function, stable])
    }

    fn get(&'static self, stable: bool) -> Option<FunctionHandle> {
        Some((&self.0[usize::from(stable)]).into())
    }
}

static THROUGH_TEXT: LazyLock<Generic> = LazyLock::new(|| {
    let mut generic = Generic::new("cast_through_text", through_text);
    generic.0.iter_mut().for_each(|function| _ = function.in_form(super::ScalarForm::TextForm));
    generic
});
static EACH_ELEMENT: LazyLock<Generic> =
    LazyLock::new(|| Generic::new("cast_elements", |a, out| cast_elements(a, out, built_in_cast)));
/// These two serve where the elements' cast is the catalog's.
static EACH_ELEMENT_BY_CATALOG: LazyLock<Function> = LazyLock::new(|| {
    let body = Body::Row(|a, out| cast_elements(a, out, |from, to| a.environment().find_cast(from, to)));
    Function::typed("cast_elements", &[Type::ANY], Type::ANY, body).reading(Resources::CATALOG).clone()
});
static RELABEL_ELEMENTS: LazyLock<Function> = LazyLock::new(|| {
    Function::typed("cast_elements", &[Type::ANY], Type::ANY, Body::Row(|a, out| cast_elements(a, out, |_, _| None)))
});
static COERCIONS: LazyLock<[Function; 2]> = LazyLock::new(|| {
    let function = |name, body| Function::typed(name, &[Type::ANY], Type::ANY, Body::Row(body));
    [function("apply_typmod", |a, out| coerce(a, false, out)), function("cast_typmod", |a, out| coerce(a, true, out))]
});

/// The cast between two types, if any. It looks through domains with `base`, but does not check a domain's
/// constraints, nor apply a modifier (see [`typmod_coercion`]). Records are cast field by field, by the binder.
pub fn find_cast(from: Type, to: Type, base: &dyn Fn(Type) -> Type, defined: DefinedCasts<'_>) -> Option<Cast> {
    let cast = |context, function| Some(Cast { oid: Oid::INVALID, from, to, context, function });
    let (source, target) = (base(from), base(to));
    if source == target {
        return cast(CastContext::Implicit, None);
    }
    if let Some(declared) = registry().casts.get(&(source.oid, target.oid)) {
        return cast(declared.context, declared.function.clone());
    }
    if let Some(defined) = defined(source, target) {
        return Some(Cast { from, to, ..defined });
    }
    if target.kind == Kind::Pseudo {
        return None;
    }
    if let (Some(source), Some(element)) = (source.element(), target.element())
        && target != Type::INT2VECTOR
        && target != Type::OIDVECTOR
    {
        let inner = find_cast(source, element, base, defined)?;
        if inner.oid != Oid::INVALID && inner.function.is_some() {
            let function = (&*EACH_ELEMENT_BY_CATALOG).into();
            return Some(Cast { from, to, function: Some(function), ..inner });
        }
        if inner.oid != Oid::INVALID {
            return Some(Cast { from, to, function: Some((&*RELABEL_ELEMENTS).into()), ..inner });
        }
        let stable = inner.function.is_some_and(|function| function.volatility != Volatility::Immutable);
        return cast(inner.context, EACH_ELEMENT.get(stable));
    }
    let context = match (source.category(), target.category()) {
        (Category::Unknown, _) => CastContext::Implicit,
        (_, Category::String) => CastContext::Assignment,
        (Category::String, _) => CastContext::Explicit,
        _ if source == Type::CSTRING || target == Type::CSTRING => CastContext::Explicit,
        _ => return None,
    };
    cast(context, THROUGH_TEXT.get(!forms::output_is_immutable(source) || !forms::input_is_immutable(target)))
}

/// The cast between two types in a database that defines none.
pub fn built_in_cast(from: Type, to: Type) -> Option<Cast> {
    find_cast(from, to, &Type::base, &|_, _| None)
}

/// The function that fits a value to the modifier in its [`Call`], or `None` for a type that takes no modifier.
/// An explicit cast cuts a string that is too long; an assignment refuses it.
pub fn typmod_coercion(ty: Type, explicit: bool) -> Option<&'static Function> {
    let kind = ty.element().unwrap_or(ty).kind;
    let has_table = kind.operations().is_some_and(|operations| operations.fit.is_some());
    (has_table || matches!(kind, Kind::Varchar | Kind::Bpchar | Kind::Numeric))
        .then(|| &COERCIONS[usize::from(explicit)])
}

fn coerce(a: &Row<'_>, explicit: bool, out: &mut Column) -> Result<()> {
    forms::apply_typmod(a.call.result, a.call.typmod, explicit, a.datum(0), out)
}

fn through_text(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if matches!(a.call.result.kind, Kind::Text | Kind::Varchar | Kind::Bpchar) {
        return out.push_with(|buffer| forms::write_text(a.ty(0), &a.datum(0), a.environment(), buffer));
    }
    if a.ty(0).kind.is_string() {
        return forms::push_text(a.call.result, -1, a.text(0), a.environment(), out);
    }
    forms::push_text(a.call.result, -1, &forms::to_text(a.ty(0), &a.datum(0), a.environment())?, a.environment(), out)
}

fn cast_elements(a: &Row<'_>, out: &mut Column, find_cast: impl Fn(Type, Type) -> Option<Cast>) -> Result<()> {
    let array = a.array(0);
    let (from, to) = (a.ty(0).element().unwrap_or(array.element), a.call.result.element().unwrap_or(array.element));
    let mut elements = array.try_to_column()?;
    if let Some(function) = find_cast(from, to).and_then(|cast| cast.function) {
        let mut converted = Column::of(to);
        function.evaluate(&Call::new(a.environment(), &[from], to), &[&elements], array.len(), &mut converted)?;
        elements = converted;
    }

    if to.builtin().is_none() {
        (0..array.len()).try_for_each(|index| a.environment().check_domain(to, &elements.datum(index)))?;
    }
    out.push_with(|buffer| Array::write_each(to, array.dimensions(), &|index| elements.datum(index), buffer))
}
