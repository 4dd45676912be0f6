//! The server as the wire sees it: who may connect, and the session that each gets.

use std::sync::Arc;
use std::time::Duration;

use cottle_types::Result;
use cottle_wire::{CancelKey, Client, Identity, Startup, Verifier};

use super::Session;
use crate::cluster::Cluster;

/// Opens sessions in a cluster.
pub(crate) struct Service {
    pub cluster: Arc<Cluster>,
}

impl cottle_wire::Server for Service {
    type Session = Session;

    fn identity(&self) -> Option<&Identity> {
        self.cluster.identity.as_ref()
    }

    fn authentication_timeout(&self) -> Duration {
        self.cluster.settings.fixed().authentication_timeout
    }

    fn credentials(&self, startup: &Startup) -> Result<Option<Verifier>> {
        self.cluster.credentials_for(startup)
    }

    fn connect(self: &Arc<Self>, startup: &Startup, _: &mut Client) -> Result<Session> {
        Session::connect(self.cluster.clone(), startup)
    }

    fn cancel(&self, key: &CancelKey) {
        if let Some(backend) = self.cluster.backend(key.process_id).filter(|backend| backend.key == *key) {
            backend.signals.cancel();
        }
    }
}
