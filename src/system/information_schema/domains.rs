//! The standard's five domains.

use cottle_catalog::{BOOTSTRAP_ROLE, C_COLLATION, Check, Domain, Sql, TypeShape, UserType};
use cottle_types::{Oid, Type, typmod};

use crate::system::INFORMATION_SCHEMA;

struct Declaration {
    name: &'static str,
    base: Type,
    modifiers: &'static [i64],
    collation: Option<Oid>,
    default: Option<&'static str>,
    /// A constraint's name and expression.
    check: Option<(&'static str, &'static str)>,
}

const fn plain(name: &'static str, base: Type) -> Declaration {
    Declaration { name, base, modifiers: &[], collation: None, default: None, check: None }
}

/// Each takes three OIDs, for itself, its array and its constraint. They follow from this order, which must not change.
const DOMAINS: [Declaration; 5] = [
    Declaration { check: Some(("cardinal_number_domain_check", "VALUE >= 0")), ..plain("cardinal_number", Type::INT4) },
    Declaration { collation: Some(C_COLLATION), ..plain("character_data", Type::VARCHAR) },
    plain("sql_identifier", Type::NAME),
    Declaration { modifiers: &[2], default: Some("CURRENT_TIMESTAMP(2)"), ..plain("time_stamp", Type::TIMESTAMPTZ) },
    Declaration {
        modifiers: &[3],
        collation: Some(C_COLLATION),
        check: Some(("yes_or_no_check", "VALUE IN ('YES', 'NO')")),
        ..plain("yes_or_no", Type::VARCHAR)
    },
];

fn define(declared: &Declaration, oid: u32) -> UserType {
    let check = |(name, expression): (&str, &str)| Check {
        oid: Oid(oid + 2),
        name: name.into(),
        expression: Sql::plain(expression),
        validated: true,
        enforced: true,
        no_inherit: false,
        comment: None,
    };
    let domain = Domain {
        base: declared.base,
        typmod: typmod::encode(declared.base, declared.modifiers).expect("a system domain has a valid modifier"),
        not_null: None,
        default: declared.default.map(Sql::plain),
        checks: declared.check.map(check).into_iter().collect(),
        collation: declared.collation,
        nominal_collation: None,
    };
    UserType {
        oid: Oid(oid),
        array_oid: Oid(oid + 1),
        relation_oid: None,
        schema: INFORMATION_SCHEMA,
        name: declared.name.into(),
        shape: TypeShape::Domain(Box::new(domain)),
        extension: None,
        owner: BOOTSTRAP_ROLE,
        acl: None,
        comment: None,
    }
}

/// The domains, as the catalog keeps them.
pub(in crate::system) fn domains() -> impl Iterator<Item = UserType> {
    DOMAINS.iter().zip((Oid::FIRST_DOMAIN.0..).step_by(3)).map(|(declared, oid)| define(declared, oid))
}
