//! Reads the one-line signatures with which built-ins are declared.
//!
//! `name(type, name type = default, variadic type) result`, where a type is its `pg_type` name, with `[]` for an
//! array, and the result is a type or a list of OUT parameters such as `(key text, value json)`.

use super::{Body, Function, Properties, Variadic, Volatility};
use crate::{DeclaredType, Field, Oid, Type};

impl Function {
    /// A strict, immutable function. Signatures are part of the program, so a malformed one panics.
    pub fn new(signature: &'static str, body: Body) -> Function {
        let (name, rest) = signature.split_once('(').expect("a signature has an argument list");
        let (arguments, result) = rest.split_once(") ").expect("a signature has a result");
        let mut function = Function::typed(name, &[], Type::RECORD, body);
        for argument in arguments.split(", ").filter(|argument| !argument.is_empty()) {
            let (argument, default) = argument.split_once(" = ").map_or((argument, None), |(a, d)| (a, Some(d)));
            let (label, ty) = argument.rsplit_once(' ').unwrap_or(("", argument));
            if label == "variadic" {
                function.variadic = Variadic::Each;
            }
            function.arguments.push(parse_type(ty, signature));
            function.argument_names.push(if label == "variadic" { "" } else { label });
            function.defaults.extend(default);
        }
        match result.strip_prefix('(') {
            Some(outputs) => {
                for output in outputs.trim_end_matches(')').split(", ") {
                    let (name, ty) = output.split_once(' ').expect("an OUT parameter has a name");
                    function.outputs.push(Field::new(name, parse_type(ty, signature)));
                }
                if let [only] = function.outputs.as_slice() {
                    function.result = only.ty;
                }
            }
            None => function.result = parse_type(result, signature),
        }
        function
    }

    /// Like [`new`](Self::new), for families of functions that are declared in a loop.
    pub fn typed(name: &'static str, arguments: &[Type], result: Type, body: Body) -> Function {
        Function {
            oid: Oid::INVALID,
            name: name.into(),
            arguments: arguments.to_vec(),
            argument_names: vec![""; arguments.len()],
            defaults: Vec::new(),
            variadic: Variadic::No,
            result,
            outputs: Vec::new(),
            strict: !matches!(body, Body::Aggregate(..) | Body::Window(_)),
            volatility: Volatility::Immutable,
            properties: Properties::default(),
            body,
            is_in_catalog: false,
        }
    }

    /// Its signature, without defaults or the names of outputs. A catalog finds an extension's code by this text, so
    /// that of a released function never changes.
    pub fn signature(&self) -> String {
        let argument = |(ty, name): (&Type, &&str)| format!("{name} {}", type_text(*ty)).trim_start().to_owned();
        let arguments: Vec<String> = self.arguments.iter().zip(&self.argument_names).map(argument).collect();
        format!("{}({}) {}", self.name, arguments.join(", "), type_text(self.result))
    }
}

fn parse_type(text: &str, signature: &str) -> Type {
    let named = |name: &str| DeclaredType::all().find(|entry| entry.name == name);
    let ty = match text.strip_suffix("[]").or(text.strip_prefix('_')) {
        Some(element) => named(element).and_then(|entry| entry.array),
        None => named(text).map(|entry| entry.ty),
    };
    ty.unwrap_or_else(|| panic!("{signature} names the type {text}, which is not in pg_type"))
}

fn type_text(ty: Type) -> String {
    match (ty.declaration(), ty.element()) {
        (Some(entry), _) => entry.name.to_owned(),
        (None, Some(element)) => type_text(element) + "[]",
        (None, None) => ty.to_string(),
    }
}
