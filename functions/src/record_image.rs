//! `*=` and its kin, which compare records by how their fields are held, so that 1.0 differs from 1.00.

use std::cmp::Ordering;

use cottle_types::{Builder, Composite, Datum, Result, Row, RowFunction, bail};

fn order(a: &Row<'_>) -> Result<Ordering> {
    let [these, those] = [0, 1].map(|index| Composite::new(a.bytes(index)));
    for (this, that) in these.fields().zip(those.fields()) {
        if this.ty != that.ty {
            let [this, that] = [this.ty, that.ty].map(|ty| a.environment().type_name(ty, -1));
            bail!(DATATYPE_MISMATCH, "cannot compare dissimilar column types {this} and {that}");
        }
        let order = match (this.value, that.value) {
            (Datum::Bool(this), Datum::Bool(that)) => this.cmp(&that),
            (Datum::Int(this), Datum::Int(that)) => (this as u64).cmp(&(that as u64)),
            (Datum::Float(this), Datum::Float(that)) => this.to_bits().cmp(&that.to_bits()),
            (Datum::Numeric(this), Datum::Numeric(that)) => {
                this.cmp(&that).then(this.to_string().cmp(&that.to_string()))
            }
            (Datum::Bytes(this), Datum::Bytes(that)) => this.cmp(that),
            (this, that) => this.is_null().cmp(&that.is_null()),
        };
        if order.is_ne() {
            return Ok(order);
        }
    }
    if these.fields().len() != those.fields().len() {
        bail!(DATATYPE_MISMATCH, "cannot compare record types with different numbers of columns");
    }
    Ok(Ordering::Equal)
}

pub(crate) fn declare(b: &mut Builder) {
    let operators: [(&str, &str, RowFunction); 6] = [
        ("*=", "record_image_eq(record, record) bool", |a, out| out.put(order(a)?.is_eq())),
        ("*<>", "record_image_ne(record, record) bool", |a, out| out.put(order(a)?.is_ne())),
        ("*<", "record_image_lt(record, record) bool", |a, out| out.put(order(a)?.is_lt())),
        ("*<=", "record_image_le(record, record) bool", |a, out| out.put(order(a)?.is_le())),
        ("*>", "record_image_gt(record, record) bool", |a, out| out.put(order(a)?.is_gt())),
        ("*>=", "record_image_ge(record, record) bool", |a, out| out.put(order(a)?.is_ge())),
    ];
    for (symbol, signature, function) in operators {
        b.operator(symbol).scalar(signature, function);
    }
}
