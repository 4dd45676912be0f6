//! Converts expressions from one type to another, and finds the type that several have in common.

use cottle_types::{CastContext, Category, Error, Kind, Result, Type, bail, error, typmod_coercion};

use super::Binder;
use crate::derivation::{label_of, labelled};
use crate::intrinsic::Intrinsic;
use crate::plan::{ColumnId, Expr, ExprKind};

/// The modifier that all of the expressions have, or none.
pub(super) fn common_typmod<'e>(exprs: impl IntoIterator<Item = &'e Expr>) -> i32 {
    // A NULL says nothing about the fields of an anonymous record.
    let telling = |expr: &&Expr| expr.ty != Type::RECORD || !expr.is_null_constant();
    let mut typmods = exprs.into_iter().filter(telling).map(|expr| expr.typmod);
    let first = typmods.next().unwrap_or(-1);
    if typmods.all(|typmod| typmod == first) { first } else { -1 }
}

impl Binder<'_> {
    /// Whether a value of one type can be given as the other.
    pub(super) fn can_coerce(&self, from: Type, to: Type, context: CastContext) -> bool {
        from.oid == to.oid
            || from == Type::UNKNOWN
            || (from.kind == Kind::Record && to.kind == Kind::Record && (from == Type::RECORD || to == Type::RECORD))
            || (to == Type::RECORD_ARRAY && from.element().is_some_and(|element| element.kind == Kind::Record))
            || self.find_cast(from, to).is_some_and(|cast| cast.context <= context)
    }

    /// The type to which all of `types` are converted where they meet, or two of them that cannot meet.
    pub(super) fn meeting_type(
        &self,
        types: impl IntoIterator<Item = Type>,
    ) -> std::result::Result<Type, (Type, Type)> {
        let mut chosen = Type::UNKNOWN;
        for ty in types.into_iter().filter(|ty| *ty != Type::UNKNOWN) {
            let category = |ty: Type| if ty.kind == Kind::Record { Category::Composite } else { ty.category() };
            let widens = |from, to| self.can_coerce(from, to, CastContext::Implicit);
            if chosen == Type::UNKNOWN || chosen == ty {
                chosen = ty;
            } else if category(chosen) != category(ty) {
                return Err((chosen, ty));
            } else if !chosen.is_preferred()
                && widens(self.beneath(chosen), self.beneath(ty))
                && !widens(self.beneath(ty), self.beneath(chosen))
            {
                chosen = self.beneath(ty);
            } else {
                chosen = self.beneath(chosen);
            }
        }
        Ok(if chosen == Type::UNKNOWN { Type::TEXT } else { chosen })
    }

    /// Converts `expr`, or fails with 42846. A modifier of -1 asks for none.
    pub(super) fn coerce(&mut self, expr: Expr, ty: Type, typmod: i32, context: CastContext) -> Result<Expr> {
        // A literal under COLLATE still takes its type from its context.
        if let Some((operand, collation, is_explicit)) = label_of(&expr).filter(|_| expr.ty == Type::UNKNOWN) {
            let typed = self.coerce(operand.clone(), ty, typmod, context)?;
            let typed = if ty.is_collatable() { labelled(typed, collation, is_explicit) } else { typed };
            self.notes.iter_mut().for_each(|notes| notes.converted(&expr, &typed));
            return Ok(typed);
        }
        let original = self.notes.as_ref().map(|_| expr.clone());
        let expr = match self.domain(ty) {
            _ if expr.ty.oid == ty.oid => expr,
            Some(_) => self.coerce_to_domain(expr, ty, context)?,
            None => self.convert(expr, ty, typmod, context)?,
        };
        original.iter().zip(&mut self.notes).for_each(|(original, notes)| notes.converted(original, &expr));
        if typmod < 0 || expr.typmod == typmod {
            return Ok(expr);
        }
        Ok(match typmod_coercion(ty, context == CastContext::Explicit) {
            Some(function) => Expr::call(function, vec![expr], ty).with_typmod(typmod),
            None => expr,
        })
    }

    pub(super) fn implicit(&mut self, expr: Expr, ty: Type) -> Result<Expr> {
        self.coerce(expr, ty, -1, CastContext::Implicit)
    }

    /// Makes `text` of what is still of unknown type.
    pub(super) fn known(&mut self, expr: Expr) -> Result<Expr> {
        if expr.ty == Type::UNKNOWN { self.implicit(expr, Type::TEXT) } else { Ok(expr) }
    }

    fn convert(&mut self, expr: Expr, ty: Type, typmod: i32, context: CastContext) -> Result<Expr> {
        if expr.ty == Type::UNKNOWN
            && let Some(resolved) = self.resolve_unknown(&expr, ty, typmod)?
        {
            return Ok(resolved);
        }
        if !self.can_coerce(expr.ty, ty, context) {
            return Err(self.cannot_cast(expr.ty, ty));
        }
        if let Some(number) = self.reread_integer(&expr, ty)? {
            return Ok(number);
        }
        match self.use_cast(expr.ty, ty) {
            Some(cast) => Ok(match cast.function {
                // A cast to `bit(n)` takes the last n bits of a number, so it has to know n.
                Some(function) if ty.kind == Kind::Bit && expr.ty.kind.is_integer() => {
                    Expr::call(function, vec![expr], ty).with_typmod(typmod)
                }
                Some(function) => Expr::call(function, vec![expr], ty),
                None => expr.relabel(ty),
            }),
            None if expr.ty == Type::RECORD => self.convert_record(expr, ty, context),
            None => Ok(expr.relabel(ty)),
        }
    }

    fn cannot_cast(&self, from: Type, to: Type) -> Error {
        error!(CANNOT_COERCE, "cannot cast type {} to {}", self.show(from), self.show(to))
    }

    /// Makes a value of a composite type from an anonymous record, field by field.
    fn convert_record(&mut self, record: Expr, ty: Type, context: CastContext) -> Result<Expr> {
        let (Some(given), Some(wanted)) = (self.fields_of(record.ty, record.typmod), self.fields_of(ty, -1)) else {
            return if record.is_null_constant() { Ok(Expr::null(ty)) } else { Err(self.cannot_cast(record.ty, ty)) };
        };
        // Stored text gives the fields that the type had then. Those that came later are NULL.
        let places = self.known_fields(ty, wanted.len());
        if given.len() != places.len() {
            let detail = format!("The record has {} fields, and the type {}.", given.len(), places.len());
            return Err(self.cannot_cast(record.ty, ty).with_detail(detail));
        }
        let build = |binder: &mut Self, values: Vec<Expr>| {
            let mut fields: Vec<_> =
                wanted.iter().map(|field| Expr::null(field.ty).with_typmod(field.typmod)).collect();
            for (value, index) in values.into_iter().zip(&places).filter_map(|(value, index)| Some((value, (*index)?)))
            {
                fields[index] = binder.coerce(value, wanted[index].ty, wanted[index].typmod, context)?;
            }
            Ok(Intrinsic::Row.call(fields, ty))
        };
        if let Some(values) = Intrinsic::Row.arguments(&record) {
            return build(self, values.to_vec());
        }
        self.sharing(record, |binder, record| {
            let values = (0..given.len()).map(|index| super::composite::field(record.clone(), index, &given[index]));
            Ok(Expr::choice(record.clone().null_test(), Expr::null(ty), build(binder, values.collect())?))
        })
    }

    /// Converts the argument of a clause or construct that takes one type, such as WHERE or LIMIT.
    pub(super) fn require(&mut self, expr: Expr, ty: Type, construct: &str) -> Result<Expr> {
        if !self.can_coerce(expr.ty, ty, CastContext::Assignment) {
            bail!(DATATYPE_MISMATCH, "argument of {construct} must be type {ty}, not type {}", self.show(expr.ty));
        }
        self.coerce(expr, ty, -1, CastContext::Assignment)
    }

    /// Converts a value for storing in a column.
    pub(super) fn assign(&mut self, expr: Expr, ty: Type, typmod: i32, column: &str) -> Result<Expr> {
        if self.assigns_loosely && !self.can_coerce(expr.ty, ty, CastContext::Assignment) {
            let text = self.coerce(expr, Type::TEXT, -1, CastContext::Explicit)?;
            return self.coerce(text, ty, typmod, CastContext::Explicit);
        }
        if !self.can_coerce(expr.ty, ty, CastContext::Assignment) {
            let (wanted, given) = (self.show(ty), self.show(expr.ty));
            return Err(error!(
                DATATYPE_MISMATCH,
                "column \"{column}\" is of type {wanted} but expression is of type {given}"
            )
            .with_hint("Rewrite or cast the expression.")
            .with_routine("transformAssignedExpr"));
        }
        self.coerce(expr, ty, typmod, CastContext::Assignment)
    }

    /// The result is a domain only if every one of the types is that domain.
    pub(super) fn common_type(&self, types: impl IntoIterator<Item = Type>, construct: &str) -> Result<Type> {
        let mut has_unknown = false;
        let common = self.meeting_type(types.into_iter().inspect(|ty| has_unknown |= *ty == Type::UNKNOWN));
        common.map(|ty| if has_unknown { self.beneath(ty) } else { ty }).map_err(|(first, second)| {
            error!(
                DATATYPE_MISMATCH,
                "{construct} types {} and {} cannot be matched",
                self.show(first),
                self.show(second)
            )
        })
    }

    /// Converts the expressions to their common type, and returns it with their common modifier.
    pub(super) fn unify(&mut self, exprs: &mut [&mut Expr], construct: &str) -> Result<(Type, i32)> {
        let ty = self.common_type(exprs.iter().map(|expr| expr.ty), construct)?;
        for expr in exprs.iter_mut() {
            **expr = self.implicit(expr.take(), ty)?;
        }
        self.check_explicit_collations(exprs.iter().map(|expr| &**expr))?;
        Ok((ty, common_typmod(exprs.iter().map(|expr| &**expr))))
    }

    /// Builds an expression that uses `value` several times, but evaluates it once.
    pub(super) fn sharing(&mut self, value: Expr, build: impl FnOnce(&mut Self, Expr) -> Result<Expr>) -> Result<Expr> {
        match value.kind {
            _ if value.is_repeatable() => build(self, value),
            // A row constructor stays one, since it compares field by field.
            ExprKind::Call(function, mut fields) if function == Intrinsic::Row.function() => {
                let mut bindings = Vec::new();
                for field in fields.iter_mut().filter(|field| !field.is_repeatable()) {
                    let (column, value) = self.column_to_bind(field.take())?;
                    *field = self.context.read(column);
                    bindings.push((column, value));
                }
                let body = build(self, Expr { kind: ExprKind::Call(function, fields), ..value })?;
                Ok(bindings.into_iter().rfold(body, |body, (column, value)| body.with_binding(column, value)))
            }
            _ => self.binding(value, build),
        }
    }

    /// Builds an expression over a column that is bound to `value`.
    pub(super) fn binding(&mut self, value: Expr, build: impl FnOnce(&mut Self, Expr) -> Result<Expr>) -> Result<Expr> {
        let (column, value) = self.column_to_bind(value)?;
        Ok(build(self, self.context.read(column))?.with_binding(column, value))
    }

    fn column_to_bind(&mut self, value: Expr) -> Result<(ColumnId, Expr)> {
        let value = self.known(value)?;
        // Two volatile values that read alike are still two values.
        let column = match self.shared.get(&value).filter(|_| !value.is_volatile()) {
            Some(column) => *column,
            None => self.context.new_column(value.ty, value.typmod),
        };
        self.inherit_collation(column, [&value]);
        self.shared.insert(value.clone(), column);
        Ok((column, value))
    }
}
