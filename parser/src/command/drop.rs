//! DROP.

use cottle_types::Result;

use super::{Command, UNBUILT_OBJECTS, cascade, refuse};
use crate::Parser;
use crate::syntax::Name;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObjectKind {
    Table,
    Index,
    View,
    Sequence,
    Type,
    Schema,
    Database,
}

impl ObjectKind {
    /// In the order of the variants.
    pub(super) const WORDS: [(&str, Self); 7] = [
        ("table", Self::Table),
        ("index", Self::Index),
        ("view", Self::View),
        ("sequence", Self::Sequence),
        ("type", Self::Type),
        ("schema", Self::Schema),
        ("database", Self::Database),
    ];

    pub fn word(self) -> &'static str {
        Self::WORDS[self as usize].0
    }
}

#[derive(Clone, Debug)]
pub struct Drop {
    pub kind: ObjectKind,
    pub names: Vec<Name>,
    pub if_exists: bool,
    /// For a database, WITH (FORCE).
    pub cascade: bool,
}

pub(super) fn drop(parser: &mut Parser<'_>) -> Result<Command> {
    let Some(kind) = parser.eat_one_of(&ObjectKind::WORDS) else {
        refuse(parser, "DROP ", UNBUILT_OBJECTS)?;
        return Err(parser.unexpected());
    };
    refuse(parser, "DROP INDEX ", &["concurrently"])?;
    let if_exists = parser.eat("if exists");
    let bare =
        |parser: &mut Parser<'_>| Ok(Name { position: parser.position(), schema: None, name: parser.identifier()? });
    let (names, cascade) = match kind {
        ObjectKind::Database => {
            let name = bare(parser)?;
            let force = parser.eat("with") || parser.at_symbol("(");
            if force {
                parser.parenthesized_list(|parser| parser.expect("force"))?;
            }
            (vec![name], force)
        }
        ObjectKind::Schema => (parser.list(bare)?, cascade(parser)),
        _ => (parser.list(Parser::name)?, cascade(parser)),
    };
    Ok(Command::Drop(Drop { kind, names, if_exists, cascade }))
}
