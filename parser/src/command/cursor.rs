//! DECLARE, FETCH, MOVE and CLOSE.

use cottle_types::{Result, bail};
use sqlparser::tokenizer::Token;

use super::{Command, Written, query};
use crate::Parser;
use crate::syntax::Query;

#[derive(Clone, Debug)]
pub struct Declare {
    pub name: String,
    pub binary: bool,
    pub scroll: Option<bool>,
    pub hold: bool,
    pub query: Written<Box<Query>>,
}

#[derive(Clone, Debug)]
pub struct Fetch {
    pub cursor: String,
    pub direction: Direction,
    /// False for MOVE.
    pub returns_rows: bool,
}

/// CLOSE.
#[derive(Clone, Debug)]
pub struct Close {
    /// `None` is ALL.
    pub cursor: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// So many rows onwards, or backwards if negative. ALL is `i64::MAX`.
    Forward(i64),
    Absolute(i64),
    Relative(i64),
}

pub(super) fn declare(parser: &mut Parser<'_>) -> Result<Command> {
    let name = parser.identifier()?;
    let (mut binary, mut scroll) = (false, None);
    while !parser.eat("cursor") {
        if let Some(wanted) = parser.eat_one_of(&[("scroll", true), ("no scroll", false)]) {
            if *scroll.get_or_insert(wanted) != wanted {
                bail!(INVALID_CURSOR_DEFINITION, "cannot specify both SCROLL and NO SCROLL");
            }
        } else {
            // Every cursor is insensitive.
            let choices = [("binary", true), ("insensitive", false), ("asensitive", false)];
            binary |= parser.eat_one_of(&choices).ok_or_else(|| parser.unexpected())?;
        }
    }
    let hold = parser.eat_one_of(&[("with hold", true), ("without hold", false)]).unwrap_or(false);
    parser.expect("for")?;
    Ok(Command::Declare(Declare { name, binary, scroll, hold, query: query(parser)? }))
}

fn count(parser: &mut Parser<'_>) -> Result<i64> {
    if parser.eat("all") {
        Ok(i64::MAX)
    } else if parser.at_number() || matches!(parser.symbol(0), "-" | "+") {
        parser.integer::<i32>().map(i64::from)
    } else {
        Ok(1)
    }
}

pub(super) fn fetch(parser: &mut Parser<'_>, returns_rows: bool) -> Result<Command> {
    let steps = [
        ("next", Direction::Forward(1)),
        ("prior", Direction::Forward(-1)),
        ("first", Direction::Absolute(1)),
        ("last", Direction::Absolute(-1)),
    ];
    // A last word is the cursor's name, even if it is also a direction's.
    let direction = if *parser.token(1) == Token::EOF || parser.symbol(1) == ";" {
        Direction::Forward(1)
    } else if let Some(direction) = parser.eat_one_of(&steps) {
        direction
    } else if parser.eat("absolute") {
        Direction::Absolute(parser.integer::<i32>()?.into())
    } else if parser.eat("relative") {
        Direction::Relative(parser.integer::<i32>()?.into())
    } else {
        let sign = parser.eat_one_of(&[("forward", 1), ("backward", -1)]).unwrap_or(1);
        Direction::Forward(sign * count(parser)?)
    };
    let _ = parser.eat("from") || parser.eat("in");
    Ok(Command::Fetch(Fetch { cursor: parser.identifier()?, direction, returns_rows }))
}
