//! The name that a result column gets when the query gives it none.

use cottle_parser::syntax::{Access, Expr, ExprKind};

/// `subquery` is the column name of the scalar subquery that `expr` was last to bind, if any.
pub(crate) fn column_name<'a>(expr: &'a Expr, subquery: Option<&'a str>) -> &'a str {
    strong_name(expr, subquery).or_else(|| weak_name(expr)).unwrap_or("?column?")
}

/// A name that a cast or CASE around the expression keeps.
fn strong_name<'a>(expr: &'a Expr, subquery: Option<&'a str>) -> Option<&'a str> {
    match &expr.kind {
        ExprKind::Column(parts) | ExprKind::Star(parts) => parts.last().map(String::as_str),
        ExprKind::Access(_, Access::Field(name)) => Some(name),
        ExprKind::Access(inner, _) | ExprKind::Cast(inner, _) | ExprKind::Collate(inner, _) => {
            strong_name(inner, subquery)
        }
        ExprKind::Case { otherwise, .. } => strong_name(otherwise.as_ref()?, subquery),
        ExprKind::Call(call) if let Some(constructor) = &call.json => Some(&constructor.keyword),
        ExprKind::Call(call) if call.name.schema.as_deref() == Some("pg_catalog") => {
            Some(call.name.name.trim_start_matches(cottle_parser::syntax::SQL_JSON)).filter(|name| *name != "is_json")
        }
        ExprKind::Call(call) => Some(&call.name.name),
        ExprKind::Form(form, _) => Some(form.keyword()),
        ExprKind::JsonQuery(query) => Some(query.function.keyword()),
        ExprKind::Xml(xml) => xml.keyword(),
        ExprKind::Now { keyword, .. } => Some(keyword),
        ExprKind::Subquery(_) => subquery,
        ExprKind::Exists(_) => Some("exists"),
        ExprKind::Array(_) | ExprKind::ArraySubquery(_) => Some("array"),
        ExprKind::Row { .. } => Some("row"),
        _ => None,
    }
}

fn weak_name(expr: &Expr) -> Option<&str> {
    match &expr.kind {
        ExprKind::Cast(_, ty) => Some(&ty.name.name),
        ExprKind::Case { .. } => Some("case"),
        ExprKind::Access(inner, _) | ExprKind::Collate(inner, _) => weak_name(inner),
        _ => None,
    }
}
