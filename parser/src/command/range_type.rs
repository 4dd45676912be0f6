//! The options of CREATE TYPE ... AS RANGE.

use cottle_types::{Error, Result};

use crate::Parser;
use crate::syntax::{Name, TypeName};

/// What stands in the parentheses after AS RANGE.
#[derive(Clone, Debug)]
pub struct RangeOptions {
    pub subtype: TypeName,
    pub operator_class: Option<Name>,
    pub collation: Option<Name>,
    pub canonical: Option<Name>,
    pub difference: Option<Name>,
    pub multirange: Option<Name>,
}

/// An option's value is a name, which may be written as a string or as one of SQL's own names for a type.
fn value(parser: &mut Parser<'_>) -> Result<TypeName> {
    let position = parser.position();
    let name = match parser.eat("default") {
        true => "default".into(),
        false if parser.at_string() => parser.string()?,
        false => return parser.type_name(),
    };
    Ok(TypeName { name: Name { schema: None, name, position }, modifiers: Vec::new(), array: false })
}

pub(super) fn options(parser: &mut Parser<'_>) -> Result<RangeOptions> {
    const NAMES: [&str; 6] =
        ["subtype", "subtype_opclass", "collation", "canonical", "subtype_diff", "multirange_type_name"];
    let mut values = [const { None }; NAMES.len()];
    parser.parenthesized_list(|parser| {
        let position = parser.position();
        let option = parser.label()?;
        let Some(index) = NAMES.iter().position(|name| *name == option) else {
            return Err(Error::syntax(format!("type attribute \"{option}\" not recognized")).at(position));
        };
        parser.expect_symbol("=")?;
        match values[index].replace(value(parser)?) {
            Some(_) => Err(Error::syntax("conflicting or redundant options").at(position)),
            None => Ok(()),
        }
    })?;
    let [subtype, names @ ..] = values;
    let subtype = subtype.ok_or_else(|| Error::syntax("type attribute \"subtype\" is required"))?;
    let [operator_class, collation, canonical, difference, multirange] = names.map(|value| Some(value?.name));
    Ok(RangeOptions { subtype, operator_class, collation, canonical, difference, multirange })
}
