//! LISTEN, UNLISTEN and NOTIFY.

use cottle_parser::command::Notification;
use cottle_types::Result;

use crate::statement::{Arguments, Effect, Reply, SessionState, Tag, Utility};

impl Utility for Notification {
    fn effect(&self) -> Effect {
        match self {
            Notification::Listen(_) => Effect::Session("LISTEN"),
            Notification::Unlisten(_) => Effect::Session("UNLISTEN"),
            Notification::Notify { .. } => Effect::CheckedAsItRuns,
        }
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        let notifications = &state.notifications;
        match self {
            Notification::Listen(channel) => notifications.listen(channel).map(|()| "LISTEN".into()),
            Notification::Unlisten(channel) => notifications.unlisten(channel.as_deref()).map(|()| "UNLISTEN".into()),
            Notification::Notify { channel, payload } => {
                notifications.notify(channel, payload).map(|()| "NOTIFY".into())
            }
        }
    }
}
