//! A `match` over the kinds of object, command or change names every kind, so that the compiler asks about a new one.
//!
//! An arm that refuses all other kinds with an error may stay, since nobody can overlook it. Code that wants one kind
//! and skips the rest says so with `if let` or `let ... else`.

use syn::visit::{self, Visit};
use syn::{Arm, Expr, Pat, Stmt};

use crate::{Source, assert_none, server_sources};

/// The enums that grow when a kind of object or statement is added.
const KINDS: &[&str] = &[
    "Access",
    "AccessChange",
    "AclKind",
    "AlterAction",
    "Change",
    "Command",
    "CommandKind",
    "Object",
    "ObjectKind",
    "TableKind",
    "TransactionCommand",
    "TypeShape",
];

/// What a pattern says of the value, under any bindings, references, alternatives and `Some`.
fn cores(pattern: &Pat) -> Vec<&Pat> {
    match pattern {
        Pat::Ident(syn::PatIdent { subpat: Some((_, inner)), .. }) => cores(inner),
        Pat::Paren(syn::PatParen { pat, .. }) | Pat::Reference(syn::PatReference { pat, .. }) => cores(pat),
        Pat::Or(alternatives) => alternatives.cases.iter().flat_map(cores).collect(),
        Pat::TupleStruct(some) if some.path.is_ident("Some") => some.elems.iter().flat_map(cores).collect(),
        core => vec![core],
    }
}

/// The enum among [`KINDS`] whose variant a pattern names.
fn kind_named(pattern: &Pat) -> Option<&'static str> {
    let (Pat::Path(syn::PatPath { path, .. })
    | Pat::Struct(syn::PatStruct { path, .. })
    | Pat::TupleStruct(syn::PatTupleStruct { path, .. })) = pattern
    else {
        return None;
    };
    let name = &path.segments.iter().nth_back(1)?.ident;
    KINDS.iter().copied().find(|kind| name == kind)
}

/// Whether all that it does is fail.
fn refuses(body: &Expr) -> bool {
    let fails = |call: &syn::Macro| call.path.is_ident("bail") || call.path.is_ident("unreachable");
    match body {
        Expr::Macro(call) => fails(&call.mac),
        Expr::Call(call) => matches!(&*call.func, Expr::Path(function) if function.path.is_ident("Err")),
        Expr::Return(exit) => exit.expr.as_deref().is_some_and(refuses),
        Expr::Block(inner) => match &inner.block.stmts[..] {
            [Stmt::Expr(only, _)] => refuses(only),
            [Stmt::Macro(only)] => fails(&only.mac),
            _ => false,
        },
        _ => false,
    }
}

fn catches_all(arm: &&Arm) -> bool {
    let is_variable = |name: &syn::Ident| name.to_string().starts_with(|first: char| !first.is_uppercase());
    let takes_any =
        |core: &&Pat| matches!(core, Pat::Wild(_)) || matches!(core, Pat::Ident(it) if is_variable(&it.ident));
    arm.guard.is_none() && cores(&arm.pat).iter().any(takes_any) && !refuses(&arm.body)
}

struct Finder<'a> {
    file: &'a str,
    faults: Vec<String>,
}

impl Visit<'_> for Finder<'_> {
    fn visit_expr_match(&mut self, choice: &syn::ExprMatch) {
        if let Some(kind) = choice.arms.iter().flat_map(|arm| cores(&arm.pat)).find_map(kind_named)
            && let Some(arm) = choice.arms.iter().find(catches_all)
        {
            let line = arm.fat_arrow_token.spans[0].start().line;
            self.faults.push(format!("src/{}:{line}: this arm would take a new kind of {kind}", self.file));
        }
        visit::visit_expr_match(self, choice);
    }
}

fn faults(source: &Source) -> Vec<String> {
    let mut finder = Finder { file: &source.name, faults: Vec::new() };
    finder.visit_file(&source.syntax);
    finder.faults
}

#[test]
fn no_arm_takes_every_other_kind() {
    assert_none(server_sources().iter().flat_map(faults).collect());
}

#[test]
fn a_catch_all_is_found_however_it_is_spelled() {
    let count = |arms: &str| faults(&Source::new("file.rs", &format!("fn f() {{ match it {{ {arms} }} }}"))).len();
    assert_eq!(count("Object::Table(_) => 1, _ => 0"), 1);
    assert_eq!(count("Some(it @ Object::Table(_)) => 1, Some(other) => 0, None => 0"), 1);
    assert_eq!(count("_ if early => 1, Some(Object::Table(_)) => 1, None => 0"), 0);
    assert_eq!(count("Object::Table(_) => 1, _ => return Err(wrong_kind())"), 0);
    assert_eq!(count("Value::Null => 1, _ => 0"), 0);
}
