//! Variables: declaring, reading and assigning them. A row is kept taken apart, so that a field costs no search.

use std::sync::Arc;

use cottle_executor::TriggerRow;
use cottle_optimizer::{Variable, array_type_of, resolve_type};
use cottle_parser::plpgsql::{Declaration, DeclaredType, Place, Reference};
use cottle_parser::syntax::TypeName;
use cottle_types::{Error, Field, Kind, Result, Type, Value, bail, error};

use super::Frame;
use crate::routine::value::{self, Fields};
use crate::statement::{Assumed, SessionState};

#[derive(Clone)]
pub(in crate::routine) struct Slot {
    /// As declared.
    ty: Type,
    typmod: i32,
    content: Content,
}

#[derive(Clone)]
enum Content {
    Scalar(Value),
    /// A `record` that has been given no row.
    Unassigned,
    /// With no values, the row is NULL. Only a trigger's OLD and NEW have any that are unread.
    Row {
        ty: Type,
        shape: Arc<[Field]>,
        values: Option<TriggerRow>,
    },
}

fn array_of(state: &SessionState, ty: Type, array: bool) -> Result<Type> {
    if !array || ty.is_array() {
        return Ok(ty);
    }
    state
        .with_resolver(|resolver, _| array_type_of(ty, resolver))
        .ok_or_else(|| error!(UNDEFINED_OBJECT, "could not find array type for data type {ty}"))
}

impl Slot {
    /// A NULL of this type.
    pub(super) fn new(state: &SessionState, ty: Type, typmod: i32) -> Result<Self> {
        let content = match ty {
            Type::RECORD => Content::Unassigned,
            _ if ty.kind == Kind::Record => Content::Row { ty, shape: state.shape_of(ty)?, values: None },
            _ => Content::Scalar(Value::Null),
        };
        Ok(Self { ty, typmod, content })
    }

    pub(super) fn given(ty: Type, value: Value) -> Self {
        Self { ty, typmod: -1, content: Content::Scalar(value) }
    }

    pub(super) fn record(ty: Type, shape: Arc<[Field]>, values: Option<TriggerRow>) -> Self {
        Self { ty: Type::RECORD, typmod: -1, content: Content::Row { ty, shape, values } }
    }

    /// One whose type is another variable's gets it when its block starts.
    pub(super) fn declared(state: &SessionState, Declaration { name, ty, .. }: &Declaration) -> Result<Self> {
        let resolve = |name: &TypeName| state.resolve_names(|resolver, _| resolve_type(name, resolver));
        let columns = |table| {
            crate::statement::names::find(state, table)?
                .filter(|found| found.columns().is_some())
                .ok_or_else(|| crate::statement::names::no_such_relation(table))
        };
        let (ty, typmod) = match ty {
            DeclaredType::Given | DeclaredType::OfVariable { .. } => (Type::TEXT, -1),
            DeclaredType::Named(name) => resolve(name)?,
            DeclaredType::OfRow { table, array } => columns(table)
                .and_then(|_| resolve(&TypeName { name: table.clone(), modifiers: Vec::new(), array: *array }))?,
            DeclaredType::OfColumn { table, column, array } => {
                match columns(table)?.columns().into_iter().flatten().find(|it| it.name == *column) {
                    Some(found) => (array_of(state, found.ty, *array)?, found.typmod),
                    None => bail!(UNDEFINED_COLUMN, "column \"{column}\" of relation \"{table}\" does not exist"),
                }
            }
        };
        if matches!(ty.kind, Kind::Pseudo | Kind::Void | Kind::Unknown) || ty == Type::RECORD_ARRAY {
            bail!(FEATURE_NOT_SUPPORTED, "variable \"{name}\" has pseudo-type {ty}");
        }
        Self::new(state, ty, typmod)
    }

    pub(super) fn ty(&self) -> Type {
        self.ty
    }

    pub(super) fn is_row(&self) -> bool {
        !matches!(self.content, Content::Scalar(_))
    }

    pub(super) fn value(&self) -> Result<Value> {
        match &self.content {
            Content::Scalar(value) => Ok(value.clone()),
            Content::Row { ty, shape, values: Some(values) } => value::pack(*ty, shape, values.all()?),
            _ => Ok(Value::Null),
        }
    }

    /// The row that it holds, unless that is NULL.
    pub(super) fn row(&self) -> Result<Option<Fields>> {
        let Content::Row { ty, shape, values: Some(row) } = &self.content else { return Ok(None) };
        let values = (0..row.values.len()).map(|field| row.get(field).cloned()).collect::<Result<_>>()?;
        Ok(Some(Fields { ty: *ty, shape: shape.clone(), values }))
    }

    /// The same with its large values left unread, if it has this very shape.
    pub(super) fn row_of_shape(&self, wanted: &Arc<[Field]>) -> Option<&TriggerRow> {
        let Content::Row { shape, values, .. } = &self.content else { return None };
        values.as_ref().filter(|_| Arc::ptr_eq(shape, wanted))
    }

    fn is_null(&self) -> bool {
        matches!(self.content, Content::Scalar(Value::Null) | Content::Unassigned | Content::Row { values: None, .. })
    }

    #[inline]
    pub(super) fn assign(&mut self, state: &SessionState, from: Type, value: Value) -> Result<()> {
        if let Content::Scalar(own) = &mut self.content {
            *own = value::cast(state, value, from, self.ty, self.typmod)?;
            return Ok(());
        }
        if self.ty == Type::RECORD && from.kind != Kind::Record && !value.is_null() {
            bail!(DATATYPE_MISMATCH, "cannot assign non-composite value to a record variable");
        }
        let value = value::cast(state, value, from, self.ty, -1)?;
        self.content = match value::unpack(state, &value)? {
            Some(Fields { ty, shape, values }) => Content::Row {
                ty: if self.ty == Type::RECORD { ty } else { self.ty },
                shape,
                values: Some(values.into()),
            },
            None => {
                Self::new(state, if self.ty == Type::RECORD && from.kind == Kind::Record { from } else { self.ty }, -1)?
                    .content
            }
        };
        Ok(())
    }

    fn assign_row(&mut self, state: &SessionState, row: Fields) -> Result<()> {
        if self.ty == Type::RECORD {
            self.content = Content::Row { ty: row.ty, shape: row.shape, values: Some(row.values.into()) };
            return Ok(());
        }
        let shape = state.shape_of(self.ty)?;
        let assigned = Self {
            content: Content::Row { ty: self.ty, values: Some(value::cast_fields(state, row, &shape)?.into()), shape },
            ..*self
        };
        assigned.check_domain(state).map(|()| *self = assigned)
    }

    fn check_domain(&self, state: &SessionState) -> Result<()> {
        if self.ty.base() != self.ty || (self.ty.is_array() && self.ty.may_be_domain()) {
            value::check_domain(state, self.ty, &self.value()?.datum())
        } else {
            Ok(())
        }
    }
}

impl Frame<'_> {
    fn name(&self, place: &Place) -> &str {
        &self.code.program.variables[place.variable].name
    }

    fn no_field(&self, place: &Place) -> Error {
        let (name, field) = (self.name(place), place.field.as_deref().unwrap_or_default());
        match self.slots[place.variable].content {
            Content::Unassigned => error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "record \"{name}\" is not assigned yet"),
            Content::Row { .. } => error!(UNDEFINED_COLUMN, "record \"{name}\" has no field \"{field}\""),
            Content::Scalar(_) => error!(UNDEFINED_TABLE, "missing FROM-clause entry for table \"{name}\""),
        }
    }

    /// What a plan is to assume of a place, and its value. A field that is not there is of the type `void`.
    #[inline]
    pub(super) fn read(&self, place: &Place) -> Result<(Assumed, Value)> {
        let slot = &self.slots[place.variable];
        let plain = |ty, typmod| Assumed { ty, typmod, shape: None };
        Ok(match (&slot.content, &place.field) {
            (Content::Scalar(value), None) => (plain(slot.ty, slot.typmod), value.clone()),
            (Content::Row { shape, values, .. }, Some(name))
                if let Some(index) = shape.iter().position(|field| field.name == *name) =>
            {
                (
                    plain(shape[index].ty, shape[index].typmod),
                    values.as_ref().map_or(Ok(Value::Null), |row| row.get(index).cloned())?,
                )
            }
            (_, Some(_)) => (plain(Type::VOID, -1), Value::Null),
            (Content::Row { ty, shape, .. }, None) => {
                (Assumed { shape: (*ty == Type::RECORD).then(|| shape.clone()), ..plain(*ty, -1) }, slot.value()?)
            }
            (Content::Unassigned, None) => (plain(Type::RECORD, -1), Value::Null),
        })
    }

    pub(super) fn describe(
        &self,
        Reference { path, place }: &Reference,
        Assumed { ty, typmod, shape }: &Assumed,
    ) -> Variable {
        let problem = (*ty == Type::VOID && place.field.is_some()).then(|| self.no_field(place));
        Variable {
            typmod: *typmod,
            fields: shape.as_deref().map(<[Field]>::to_vec),
            problem,
            ..Variable::new(path.clone(), *ty)
        }
    }

    /// Starts a variable's life.
    pub(super) fn declare(&mut self, variable: usize) -> Result<()> {
        let declaration = &self.code.program.variables[variable];
        self.slots[variable] = match declaration.ty {
            DeclaredType::OfVariable { variable, array } => Slot::new(
                self.state,
                array_of(self.state, self.slots[variable].ty, array)?,
                self.slots[variable].typmod,
            )?,
            _ => self.blanks[variable].clone(),
        };
        let (ty, value) = match &declaration.default {
            Some(default) => self.evaluate(default)?,
            None if self.slots[variable].ty.builtin().is_some() => return Ok(()),
            // A domain may forbid NULL.
            None => (self.state.catalog().base_type(self.slots[variable].ty, -1).0, Value::Null),
        };
        self.assign(&Place { variable, field: None }, ty, value)
    }

    #[inline]
    pub(super) fn assign(&mut self, place: &Place, from: Type, value: Value) -> Result<()> {
        let (state, slot) = (self.state, &mut self.slots[place.variable]);
        let Some(name) = &place.field else {
            if value.is_null() && self.code.program.variables[place.variable].not_null {
                bail!(
                    NULL_VALUE_NOT_ALLOWED,
                    "null value cannot be assigned to variable \"{}\" declared NOT NULL",
                    self.name(place)
                );
            }
            return slot.assign(state, from, value);
        };
        let before = (slot.ty.base() != slot.ty).then(|| slot.clone());
        let Content::Row { shape, values, .. } = &mut slot.content else { return Err(self.no_field(place)) };
        let Some(index) = shape.iter().position(|field| field.name == *name) else { return Err(self.no_field(place)) };
        let value = value::cast(state, value, from, shape[index].ty, shape[index].typmod)?;
        values.get_or_insert_with(|| vec![Value::Null; shape.len()].into()).set(index, value);
        before.map_or(Ok(()), |before| slot.check_domain(state).inspect_err(|_| *slot = before))
    }

    /// Gives a query's row to one row variable, or its columns to several places. With no row they become NULL.
    pub(super) fn assign_row(
        &mut self,
        places: &[Place],
        shape: &Arc<[Field]>,
        values: Option<Vec<Value>>,
    ) -> Result<()> {
        let values = values.unwrap_or_else(|| vec![Value::Null; shape.len()]);
        if let [Place { variable, field: None }] = places
            && self.slots[*variable].is_row()
        {
            return self.slots[*variable]
                .assign_row(self.state, Fields { ty: Type::RECORD, shape: shape.clone(), values });
        }
        let mut given = shape.iter().map(|field| field.ty).zip(values);
        places.iter().try_for_each(|place| {
            let (ty, value) = given.next().unwrap_or((Type::TEXT, Value::Null));
            self.assign(place, ty, value)
        })
    }

    pub(super) fn is_null(&self, variable: usize) -> bool {
        self.slots[variable].is_null()
    }
}
