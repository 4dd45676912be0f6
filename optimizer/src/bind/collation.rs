//! COLLATE and COLLATION FOR. Every collation sorts by code point, so an expression's is worked out only when it is
//! asked for.

use cottle_parser::syntax;
use cottle_types::{Category, Error, Kind, Result, Type, bail, quote_identifier};

use super::Binder;
use crate::plan::Expr;

/// How an expression comes by its collation. A later kind overrides an earlier one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Derivation<'a> {
    Default,
    Implicit(&'a str),
    /// Two implicit ones differ.
    Indeterminate,
    Explicit(&'a str),
}

fn is_collatable(ty: Type) -> bool {
    matches!(ty.element().unwrap_or(ty).category(), Category::String | Category::Unknown)
}

impl<'a> Binder<'a> {
    pub(super) fn collate(&mut self, operand: &'a syntax::Expr, collation: &'a syntax::Name) -> Result<Expr> {
        let operand = self.expr(operand)?;
        if !is_collatable(operand.ty) {
            bail!(DATATYPE_MISMATCH, "collations are not supported by type {}", self.show(operand.ty));
        }
        if let Some(schema) = collation.schema.as_deref().filter(|schema| *schema != "pg_catalog") {
            if self.context.resolver.schema(schema).is_none() {
                bail!(INVALID_SCHEMA_NAME, "schema \"{schema}\" does not exist");
            }
            bail!(UNDEFINED_OBJECT, "collation \"{collation}\" for encoding \"UTF8\" does not exist");
        }
        match collation.name.as_str() {
            "default" | "C" | "POSIX" | "ucs_basic" | "pg_c_utf8" | "C.utf8" => {}
            other => return Err(Error::unsupported(format!("collation \"{other}\""))),
        }
        if self.collated.is_none() {
            return Ok(operand);
        }
        // Only the type of what is asked about matters, so a column can stand for the operand.
        let ty = self.known(operand)?.ty;
        let column = self.context.new_column(ty, -1);
        self.collated.iter_mut().for_each(|all| all.push((column, &collation.name)));
        Ok(self.context.read(column))
    }

    pub(super) fn collation_for(&mut self, operand: &'a syntax::Expr) -> Result<Expr> {
        let outer = self.collated.replace(Vec::new());
        let derived = self.expr(operand).and_then(|operand| match operand.ty {
            Type::UNKNOWN => Ok(Derivation::Indeterminate),
            ty if is_collatable(ty) => self.derive(&operand),
            ty => bail!(DATATYPE_MISMATCH, "collations are not supported by type {}", self.show(ty)),
        });
        self.collated = outer;
        Ok(match derived? {
            Derivation::Default => Expr::constant("\"default\"", Type::TEXT),
            Derivation::Indeterminate => Expr::null(Type::TEXT),
            Derivation::Implicit(name) | Derivation::Explicit(name) => {
                Expr::constant(&*quote_identifier(name), Type::TEXT)
            }
        })
    }

    /// The name of an expression's collation, if it has one.
    pub(super) fn collation_of(&self, expr: &Expr) -> Result<Option<&'a str>> {
        Ok(match self.derive(expr)? {
            Derivation::Default => is_collatable(expr.ty).then_some("default"),
            Derivation::Indeterminate => None,
            Derivation::Implicit(name) | Derivation::Explicit(name) => Some(name),
        })
    }

    fn derive(&self, expr: &Expr) -> Result<Derivation<'a>> {
        cottle_types::check_stack()?;
        let mut operands = Vec::new();
        if let Some(column) = expr.as_column() {
            if let Some((_, name)) = self.collated.iter().flatten().find(|(collated, _)| *collated == column) {
                return Ok(Derivation::Explicit(name));
            }
            let origin = self.context.facts(column).origin;
            let declared =
                origin.and_then(|origin| origin.relation.table.columns[origin.position].collation.as_deref());
            if let Some(name) = declared {
                return Ok(Derivation::Implicit(name));
            }
            let mut calls = self.levels.iter().flat_map(|level| &level.aggregates);
            let arguments = calls.find(|call| call.column == column).into_iter().flat_map(|call| &call.arguments);
            operands.extend(arguments.map(|argument| self.derive(argument)));
        }
        expr.each_child(&mut |child| operands.extend(is_collatable(child.ty).then(|| self.derive(child))));
        let of_type = self.domain(expr.ty).and_then(|domain| domain.collation.as_deref());
        let of_type = of_type.or((expr.ty.kind == Kind::Name).then_some("C"));
        operands.into_iter().try_fold(of_type.map_or(Derivation::Default, Derivation::Implicit), |found, next| {
            Ok(match (found, next?) {
                (Derivation::Explicit(this), Derivation::Explicit(that)) if this != that => {
                    bail!(
                        COLLATION_MISMATCH,
                        "collation mismatch between explicit collations \"{this}\" and \"{that}\""
                    )
                }
                (Derivation::Implicit(this), Derivation::Implicit(that)) if this != that => Derivation::Indeterminate,
                (this, that) => this.max(that),
            })
        })
    }
}
