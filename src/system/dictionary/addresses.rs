//! `pg_describe_object`, which says in words what an entry of `pg_depend` names.

use cottle_catalog::{Catalog, Object, TableKind};
use cottle_types::{Column, Kind, Oid, Result, Row};

use super::relations::has_default;
use super::{class, constraints};
use crate::statement::SessionState;
use crate::system::object_name;

struct Describer<'a> {
    state: &'a SessionState,
    catalog: &'a Catalog,
}

impl Describer<'_> {
    fn relation(&self, oid: Oid, column: usize) -> Option<String> {
        let object = self.catalog.type_owner(oid)?;
        let kind = match object {
            Object::Table(table) if table.is_view() => "view",
            Object::Table(table) if matches!(table.kind, TableKind::Materialized { .. }) => "materialized view",
            Object::Index(_) => "index",
            Object::Sequence(_) => "sequence",
            Object::Type(_) => "composite type",
            Object::Schema(_)
            | Object::Table(_)
            | Object::Routine(_)
            | Object::ForeignKey(_)
            | Object::Trigger(_)
            | Object::Extension(_)
            | Object::Operator(_)
            | Object::Cast(_)
            | Object::OperatorClass(_)
            | Object::Collation(_) => "table",
        };
        let whole = format!("{kind} {}", object_name(self.state, Kind::RegClass, oid)?);
        match column.checked_sub(1) {
            Some(position) => Some(format!("column {} of {whole}", object.columns()?.get(position)?.name)),
            None => Some(whole),
        }
    }

    fn describe(&self, class: Oid, oid: Oid, column: usize) -> Option<String> {
        let holder = self.catalog.type_owner(oid);
        let mut tables = self.catalog.objects().filter_map(|object| Some(&self.catalog.relation(object.oid())?.table));
        Some(match (class, holder) {
            (class::RELATION, _) => self.relation(oid, column)?,
            (class::TYPE, _) => format!("type {}", object_name(self.state, Kind::RegType, oid)?),
            (class::ROUTINE, _) => format!("function {}", object_name(self.state, Kind::RegProcedure, oid)?),
            (class::SCHEMA, Some(Object::Schema(schema))) => format!("schema {}", schema.name),
            (class::EXTENSION, Some(Object::Extension(extension))) => format!("extension {}", extension.name),
            (class::COLLATION, _) => format!("collation {}", object_name(self.state, Kind::RegCollation, oid)?),
            (class::OPERATOR, _) => format!("operator {}", object_name(self.state, Kind::RegOperator, oid)?),
            (class::CAST, Some(Object::Cast(cast))) => {
                let [from, to] = [cast.from, cast.to].map(|ty| object_name(self.state, Kind::RegType, ty.oid));
                format!("cast from {} to {}", from?, to?)
            }
            (class::OPERATOR_CLASS, _) => {
                let class = self.catalog.operator_classes().find(|class| class.oid == oid)?;
                format!("operator class {} for access method {}", class.name, class.method.name)
            }
            (class::TRIGGER, Some(Object::Trigger(it))) => {
                format!("trigger {} on {}", it.name, self.relation(it.table, 0)?)
            }
            (class::CONSTRAINT, Some(holder)) => {
                let name = constraints(holder).iter().find(|constraint| constraint.oid == oid)?.name;
                let table = self.relation(holder.table().unwrap_or(holder.oid()), 0);
                format!("constraint {name}{}", table.map(|table| format!(" on {table}")).unwrap_or_default())
            }
            (class::RULE, _) => {
                format!("rule _RETURN on {}", self.relation(tables.find(|it| it.rule() == Some(oid))?.oid, 0)?)
            }
            (class::DEFAULT, _) => tables.find_map(|table| {
                let position = table.columns.iter().position(|it| has_default(it) && it.default_oid == oid)?;
                Some(format!("default value for {}", self.relation(table.oid, position + 1)?))
            })?,
            _ => return None,
        })
    }
}

pub(in crate::system) fn describe_object(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    out.put(Describer { state, catalog: &state.catalog() }.describe(a.oid(0), a.oid(1), a.int(2) as usize))
}
