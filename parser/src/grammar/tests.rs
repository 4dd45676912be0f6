use cottle_types::SqlState;

use crate::syntax::{Body, Expr, ExprKind};
use crate::{parse_expression, parse_query, parse_type_name};

/// The expression with every operation in parentheses.
fn shape(expr: &Expr) -> String {
    let joined = |operands: &[Expr], between| operands.iter().map(shape).collect::<Vec<_>>().join(between);
    match &expr.kind {
        ExprKind::Column(parts) => parts.join("."),
        ExprKind::Number { digits, negative } => format!("{}{digits}", if *negative { "-" } else { "" }),
        ExprKind::Operator { name, left: Some(left), right } => {
            format!("({} {} {})", shape(left), name.symbol, shape(right))
        }
        ExprKind::Operator { name, left: None, right } => format!("({} {})", name.symbol, shape(right)),
        ExprKind::And(operands) => format!("({})", joined(operands, " and ")),
        ExprKind::Or(operands) => format!("({})", joined(operands, " or ")),
        ExprKind::Not(operand) => format!("(not {})", shape(operand)),
        ExprKind::Is { operand, .. } => format!("({} is)", shape(operand)),
        ExprKind::Between { operand, low, high, .. } => {
            format!("({} in {}..{})", shape(operand), shape(low), shape(high))
        }
        ExprKind::Cast(operand, ty) => format!("({}::{})", shape(operand), ty.name.name),
        ExprKind::Call(call) => format!("{}({})", call.name.name, joined(&call.arguments, ", ")),
        _ => "?".into(),
    }
}

#[test]
fn operators_bind_as_in_postgresql() {
    for (text, expected) in [
        ("a or b and not c = d is null", "(a or (b and (not ((c = d) is))))"),
        ("a || b + c * -d ^ 2", "(a || (b + (c * ((- d) ^ 2))))"),
        ("- 1::int", "(- (1::int4))"),
        ("- - (2)", "2"),
        ("a between b + 1 and c and d", "((a in (b + 1)..c) and d)"),
        ("a not like b escape c = d", "((a !~~ like_escape(b, c)) = d)"),
        ("a + b at time zone c", "(a + timezone(c, b))"),
        ("@ a + b", "(@ (a + b))"),
        ("trim(leading a from b)", "ltrim(b, a)"),
    ] {
        assert_eq!(shape(&parse_expression(text).unwrap()), expected, "{text}");
    }
}

#[test]
fn standard_type_names_become_built_in_ones() {
    for (text, name, modifiers) in [
        ("char", "bpchar", &[1][..]),
        ("float(24)", "float4", &[]),
        ("decimal(5, -2)[3]", "numeric", &[5, -2]),
        ("timestamp(3) with time zone", "timestamptz", &[3]),
        ("interval second(2)", "interval", &[1 << 12, 2]),
    ] {
        let ty = parse_type_name(text).unwrap();
        assert_eq!((ty.name.name.as_str(), ty.modifiers.as_slice()), (name, modifiers), "{text}");
    }
}

#[test]
fn a_query_may_start_with_parentheses_anywhere() {
    let text = "select ((select 1) union select 2), ((select 1) + 1) from (((select 1)) limit 1) a, ((select 1) b cross join c)";
    let Body::Select(select) = parse_query(text).unwrap().body else { panic!("not a select") };
    assert!(matches!(select.items[0].expr.kind, ExprKind::Subquery(_)));
    assert!(matches!(select.items[1].expr.kind, ExprKind::Operator { .. }));
}

#[test]
fn errors_point_at_the_offending_token() {
    for (text, rest) in [
        ("select a < b < c", "< c"),
        ("select top 1 a from t", "1 a from t"),
        ("select a from t qualify b > 1", "b > 1"),
        ("select a from", ""),
        ("select 'a", "'a"),
    ] {
        let error = parse_query(text).unwrap_err();
        assert_eq!((error.state, error.position), (SqlState::SYNTAX_ERROR, Some(text.len() - rest.len())), "{text}");
    }
}

#[test]
fn flat_input_may_be_long_and_nested_input_may_not() {
    assert!(parse_expression(&["a = 1"; 50_000].join(" or ")).is_ok());
    assert!(parse_query(&["select 1"; 50_000].join(" union all ")).is_ok());
    for deep in ["(".repeat(100_000), "not ".repeat(100_000), ["1"; 100_000].join("+")] {
        assert_eq!(parse_expression(&deep).unwrap_err().state, SqlState::STATEMENT_TOO_COMPLEX);
    }
}
