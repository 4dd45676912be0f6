//! LISTEN, UNLISTEN and NOTIFY.

use cottle_types::Result;

use super::Command;
use crate::Parser;

#[derive(Clone, Debug)]
pub enum Notification {
    Listen(String),
    /// `None` is `*`.
    Unlisten(Option<String>),
    Notify {
        channel: String,
        payload: String,
    },
}

pub(super) fn listen(parser: &mut Parser<'_>) -> Result<Command> {
    Ok(Command::Notification(Notification::Listen(parser.identifier()?)))
}

pub(super) fn unlisten(parser: &mut Parser<'_>) -> Result<Command> {
    let channel = if parser.eat_symbol("*") { None } else { Some(parser.identifier()?) };
    Ok(Command::Notification(Notification::Unlisten(channel)))
}

pub(super) fn notify(parser: &mut Parser<'_>) -> Result<Command> {
    let channel = parser.identifier()?;
    let payload = if parser.eat_symbol(",") { parser.string()? } else { String::new() };
    Ok(Command::Notification(Notification::Notify { channel, payload }))
}
