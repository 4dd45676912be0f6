//! The literals of stored text whose value depends on the catalog, the settings or the clock. Each is read once, when
//! the text is stored. A composite value is kept with the fields that its type had then, and gets the present ones
//! whenever the text is bound.

use cottle_catalog::{FIRST_USER_OID, PinnedConstant, Sql};
use cottle_types::range::Ranges;
use cottle_types::{
    Array, Composite, Datum, Kind, Member, Oid, Result, Type, Value, check_stack, input_is_immutable, input_text,
    to_text,
};

use super::Binder;
use super::pins::{known_fields, live};
use crate::context::Context;

/// The value that a literal of stored text has, if it was kept. An interval's `typmod` decides how its text was read.
pub(crate) fn pinned_constant(
    sql: &Sql,
    ty: Type,
    typmod: i32,
    text: &str,
    context: &Context,
) -> Result<Option<Value>> {
    let alike = sql.constants.iter().filter(|constant| constant.ty.oid == ty.oid && constant.text == text);
    let found = alike.min_by_key(|constant| constant.typmod.is_some_and(|own| own != typmod));
    found.map(|constant| reshaped(ty, &constant.value.datum(), sql, context)).transpose()
}

/// `value` with the fields that each composite type within it has now.
fn reshaped(ty: Type, value: &Datum<'_>, sql: &Sql, context: &Context) -> Result<Value> {
    check_stack()?;
    let mut out = Vec::new();
    match ty.kind {
        Kind::Array if !value.is_null() => {
            let array = Array::new(value.bytes());
            let elements = array.iter().map(|element| reshaped(array.element, &element, sql, context));
            let elements = elements.collect::<Result<Vec<_>>>()?;
            let elements: Vec<_> = elements.iter().map(Value::datum).collect();
            Array::write(array.element, array.dimensions(), &elements, &mut out)?;
        }
        Kind::Record if !value.is_null() => {
            let record = Composite::new(value.bytes());
            let Some(owner) = context.resolver.type_owner(record.type_oid()) else { return Ok(value.to_value()) };
            let columns: Vec<_> = live(owner.columns().unwrap_or_default()).map(|(_, column)| column).collect();
            // Text of format 1 may not have kept the names, and then its fields can only be matched in order.
            let places = known_fields(sql, owner).unwrap_or_else(|| (0..columns.len()).map(Some).collect());
            let mut values = vec![Value::Null; columns.len()];
            for (member, index) in record.fields().zip(places).filter_map(|(member, index)| Some((member, index?))) {
                let (value, column) = (reshaped(member.ty, &member.value, sql, context)?, columns[index]);
                values[index] = if value.is_null() || member.ty.base().oid == column.ty.base().oid {
                    value
                } else {
                    let text = to_text(member.ty, &value.datum(), context.environment)?;
                    input_text(column.ty, column.typmod, &text, context.environment)?
                };
            }
            let fields = columns.iter().zip(&values);
            let members = fields.map(|(column, value)| Member { name: "", ty: column.ty, value: value.datum() });
            Composite::write(Type::new(record.type_oid(), Kind::Record), members, &mut out)?;
        }
        Kind::RANGE | Kind::MULTIRANGE if !value.is_null() => {
            let ranges = Ranges::new(value.bytes());
            ranges.write_converted(|bound| reshaped(ranges.bound_type(), bound, sql, context), &mut out)?;
        }
        _ => return Ok(value.to_value()),
    }
    Ok(out.into())
}

impl Binder<'_> {
    /// Records a literal that might mean something else later, and says whether it did.
    pub(super) fn note_constant(&self, ty: Type, typmod: i32, text: &str, value: &Value) -> Result<bool> {
        let Some(mut record) = self.recording().filter(|_| !input_is_immutable(ty)) else { return Ok(false) };
        let typmod = (ty.kind == Kind::Interval).then_some(typmod);
        record.constants.push(PinnedConstant { ty, text: text.into(), value: value.clone(), typmod });
        drop(record);
        match value.as_int().map(|oid| Oid(oid as u32)) {
            Some(oid) if ty.kind.is_object_name() && ty.kind != Kind::RegRole && oid.0 >= FIRST_USER_OID => {
                self.note_use(oid);
            }
            _ => self.note_use(ty.oid),
        }
        self.note_contents(ty, &value.datum()).map(|()| true)
    }

    /// Records the fields that the composite types within a value have.
    fn note_contents(&self, ty: Type, value: &Datum<'_>) -> Result<()> {
        check_stack()?;
        match ty.kind {
            _ if value.is_null() => {}
            Kind::Array => {
                let array = Array::new(value.bytes());
                array.iter().try_for_each(|element| self.note_contents(array.element, &element))?;
            }
            Kind::Record => {
                let record = Composite::new(value.bytes());
                if let Some(owner) = self.context.resolver.type_owner(record.type_oid()) {
                    self.pinned_names(owner.oid(), owner.columns().unwrap_or_default());
                }
                record.fields().try_for_each(|member| self.note_contents(member.ty, &member.value))?;
            }
            Kind::RANGE | Kind::MULTIRANGE => {
                let ranges = Ranges::new(value.bytes());
                for span in ranges.iter() {
                    span.values().try_for_each(|bound| self.note_contents(ranges.bound_type(), bound))?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}
