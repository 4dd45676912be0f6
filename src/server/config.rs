//! What a program chooses before it starts a server.

use std::path::PathBuf;
use std::sync::Arc;

use cottle_storage::Options;
use cottle_storage::disk::Disk;

use super::{StartError, failure};
use crate::cluster::Superuser;
use crate::settings::{self, ServerSettings};

/// How to run a server.
#[derive(Clone)]
pub struct Config {
    pub(super) data: PathBuf,
    pub(super) is_first_start: bool,
    settings: Vec<(String, String)>,
    pub(super) superuser: Superuser,
    pub(super) stop_on_signals: bool,
    pub(super) simulation: Option<Simulation>,
}

/// A disk to use in place of the data directory, and what to change in storage's options.
#[derive(Clone)]
pub(super) struct Simulation {
    pub disk: Arc<dyn Disk>,
    pub tune: fn(&mut Options),
}

impl Config {
    /// For the data directory at this path, with every setting at its default.
    pub fn new(data: impl Into<PathBuf>) -> Self {
        Self {
            data: data.into(),
            is_first_start: false,
            settings: Vec::new(),
            superuser: Superuser::default(),
            stop_on_signals: false,
            simulation: None,
        }
    }

    /// Port 0 takes any free one.
    pub fn port(self, port: u16) -> Self {
        self.set("port", port.to_string())
    }

    /// Gives a setting its value for the whole server. The last one given holds.
    pub fn set(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.settings.push((name.into(), value.into()));
        self
    }

    /// The first role, if the data directory turns out to be new. By default it is `postgres`, with no password.
    pub fn superuser(self, name: &str, password: Option<&str>) -> Self {
        Self { superuser: Superuser { name: name.into(), password: password.map(String::from) }, ..self }
    }

    /// Makes SIGTERM and SIGINT stop the server.
    pub fn stop_on_signals(self) -> Self {
        Self { stop_on_signals: true, ..self }
    }

    /// For the project's own tests, and no part of the interface.
    #[doc(hidden)]
    pub fn simulate(self, disk: Arc<dyn Disk>, tune: fn(&mut Options)) -> Self {
        Self { simulation: Some(Simulation { disk, tune }), ..self }
    }

    /// The value that a setting would have, as SHOW gives it.
    pub fn show(&self, name: &str) -> Result<String, StartError> {
        self.resolve()?.text(name).map(String::from).ok_or_else(|| failure(format!("there is no setting \"{name}\"")))
    }

    /// The setting of this name, in any case, or else one that it may be a slip for.
    pub fn closest_setting(name: &str) -> Option<&'static str> {
        settings::closest(name)
    }

    pub(super) fn resolve(&self) -> Result<ServerSettings, StartError> {
        ServerSettings::new(&self.settings).map_err(|error| match &error.hint {
            Some(hint) => failure(format!("{error}. {hint}")),
            None => failure(error),
        })
    }
}
