//! Enums. A value is the OID of its label; the [`Environment`] knows the labels and their order.

use cottle_types::forms::enumeration::usable;
use cottle_types::{Array, Builder, Column, Datum, Oid, Result, Row, bail};

/// The values of the first argument's type, in order.
fn values(a: &Row<'_>) -> Result<Vec<Datum<'static>>> {
    Ok(a.environment().enum_labels(a.ty(0).oid)?.iter().map(|label| Datum::Int(label.oid.0.into())).collect())
}

fn end<const LAST: bool>(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let values = values(a)?;
    match if LAST { values.last() } else { values.first() } {
        Some(value) => out.put(usable(Oid(value.int() as u32), a.environment())?),
        None => bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "enum {} contains no values",
            a.environment().type_name(a.ty(0), -1)
        ),
    }
}

fn range(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let values = values(a)?;
    let bound =
        |index| values.iter().position(|value| a.count() == 2 && !a.is_null(index) && value.int() == a.int(index));
    let chosen = values.get(bound(0).unwrap_or(0)..bound(1).map_or(values.len(), |last| last + 1));
    chosen.into_iter().flatten().try_for_each(|value| usable(Oid(value.int() as u32), a.environment()).map(drop))?;
    out.push_with(|buffer| Array::write_list(a.ty(0), chosen.unwrap_or_default(), buffer))
}

pub(crate) fn declare(b: &mut Builder) {
    b.scalar("enum_first(anyenum) anyenum", end::<false>).lax().stable();
    b.scalar("enum_last(anyenum) anyenum", end::<true>).lax().stable();
    b.scalar("enum_range(anyenum) anyarray", range).lax().stable();
    b.scalar("enum_range(anyenum, anyenum) anyarray", range).lax().stable();
}
