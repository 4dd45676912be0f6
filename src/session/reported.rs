//! The settings of which the client and its socket are told whenever they change.

use cottle_wire::{Client, Keepalive};

use crate::context::TransactionContext;
use crate::settings::DEFINITIONS;

/// What they last heard.
#[derive(Default)]
pub(super) struct ReportedSettings {
    /// The settings' generation then, or zero before the first report.
    generation: u64,
    /// One for each setting that is reported.
    values: Vec<Option<String>>,
    keepalive: Keepalive,
}

impl ReportedSettings {
    /// Whether the session got as far as its first report, which ends its start-up.
    pub fn has_begun(&self) -> bool {
        self.generation > 0
    }

    /// Tells of what has changed since the last call.
    #[inline]
    pub fn update(&mut self, context: &TransactionContext, client: &mut Client) {
        let settings = context.settings();
        if std::mem::replace(&mut self.generation, settings.generation) == settings.generation {
            return;
        }
        client.encoding = settings.effective.encoding;
        if std::mem::replace(&mut self.keepalive, settings.effective.keepalive) != self.keepalive {
            // This fails only if the client has already gone, which the next read reports.
            drop(context.backend.signals.peer.keep_alive(self.keepalive));
        }
        let reported = DEFINITIONS.iter().filter(|definition| definition.reported);
        self.values.resize(reported.clone().count(), None);
        for (definition, known) in reported.zip(&mut self.values) {
            let identity = context.show_identity(definition.name);
            let text = identity.as_deref().or(settings.text(definition.name)).unwrap_or_default();
            if known.as_deref() != Some(text) {
                client.parameter_status(definition.name, known.insert(text.into()));
            }
        }
        let application = settings.text("application_name").unwrap_or_default();
        application.clone_into(&mut context.backend.activity.lock().application);
    }
}
