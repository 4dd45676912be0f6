//! The extensions that CREATE EXTENSION can install. Their functions are here, and become routines of the database.

mod crypto;
mod password;
mod uuid;

use std::sync::LazyLock;

use cottle_catalog::{Language, Parallel, Parameter, ParameterMode, Routine, RoutineBody};
use cottle_types::{Body, Function, Result, RowFunction, Volatility, error};

/// A signature, which also names the implementation in the catalog; whether it is volatile; and the body.
type Member = (&'static str, bool, RowFunction);

pub(crate) struct Package {
    pub name: &'static str,
    pub version: &'static str,
    pub comment: &'static str,
    members: &'static [Member],
}

pub(crate) const PACKAGES: [Package; 3] = [
    Package {
        name: "citext",
        version: "1.8",
        comment: "data type for case-insensitive character strings",
        members: &[],
    },
    Package { name: "pgcrypto", version: "1.4", comment: "cryptographic functions", members: crypto::MEMBERS },
    Package {
        name: "uuid-ossp",
        version: "1.1",
        comment: "generate universally unique identifiers (UUIDs)",
        members: uuid::MEMBERS,
    },
];

fn function(&(signature, is_volatile, body): &Member) -> Function {
    Function {
        volatility: if is_volatile { Volatility::Volatile } else { Volatility::Immutable },
        ..Function::new(signature, Body::Row(body))
    }
}

impl Package {
    /// Its functions, with no OID or schema yet.
    pub fn routines(&self) -> impl Iterator<Item = Routine> {
        self.members.iter().map(|member| {
            let Function { name, arguments, argument_names, result, volatility, .. } = function(member);
            let parameter =
                |(ty, name): (_, &str)| Parameter { name: name.into(), mode: ParameterMode::In, ty, default: None };
            Routine {
                parameters: arguments.into_iter().zip(argument_names).map(parameter).collect(),
                result,
                language: Language::Native,
                body: RoutineBody::Source { text: member.0.into() },
                volatility,
                strict: true,
                parallel: Parallel::Safe,
                cost: 1.0,
                ..crate::routine::blank(&name)
            }
        })
    }
}

pub(crate) fn implementation(signature: &str) -> Result<&'static Function> {
    static ALL: LazyLock<Vec<(&str, Function)>> = LazyLock::new(|| {
        PACKAGES.iter().flat_map(|package| package.members).map(|member| (member.0, function(member))).collect()
    });
    let found = ALL.iter().find(|(known, _)| *known == signature);
    found
        .map(|(_, function)| function)
        .ok_or_else(|| error!(UNDEFINED_FUNCTION, "this server has no implementation of {signature}"))
}

fn random_bytes(count: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; count];
    getrandom::fill(&mut bytes)
        .map(|()| bytes)
        .map_err(|cause| error!(INTERNAL_ERROR, "could not generate random values: {cause}"))
}
