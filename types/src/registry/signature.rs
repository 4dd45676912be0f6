//! Reads the one-line signatures with which built-ins are declared.
//!
//! `name(type, name type = default, variadic type) result`, where a type is its `pg_type` name, with `[]` for an
//! array, and the result is a type or a list of OUT parameters such as `(key text, value json)`.

use super::{Body, Function, Properties, Variadic, Volatility};
use crate::{Field, Oid, Type};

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
            function.arguments.push(parse_type(ty));
            function.argument_names.push(if label == "variadic" { "" } else { label });
            function.defaults.extend(default);
        }
        match result.strip_prefix('(') {
            Some(outputs) => {
                for output in outputs.trim_end_matches(')').split(", ") {
                    let (name, ty) = output.split_once(' ').expect("an OUT parameter has a name");
                    function.outputs.push(Field::new(name, parse_type(ty)));
                }
                if let [only] = function.outputs.as_slice() {
                    function.result = only.ty;
                }
            }
            None => function.result = parse_type(result),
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
        }
    }
}

fn parse_type(text: &str) -> Type {
    let ty = match text.strip_suffix("[]") {
        Some(element) => Type::from_name(element).and_then(Type::array_type),
        None => Type::from_name(text),
    };
    ty.unwrap_or_else(|| panic!("a signature names the unknown type {text}"))
}
