//! Settings: the server's, and each session's changes to them, which roll back with its transactions.

mod definitions;
mod descriptors;
mod effective;
mod machine;
mod value;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use cottle_types::{Error, Result, bail, error};
use definitions::Refusal;
pub(crate) use definitions::{DEFINITIONS, Definition, Scope};
use descriptors::Descriptors;
pub(crate) use effective::{Effective, Fixed};
use hashbrown::HashMap;
pub(crate) use value::{Accepted, Kind, boolean, identifiers, real_text};

pub(crate) fn find(name: &str) -> Option<&'static Definition> {
    static BY_NAME: LazyLock<HashMap<String, &Definition>> = LazyLock::new(|| {
        DEFINITIONS.iter().map(|definition| (definition.name.to_ascii_lowercase(), definition)).collect()
    });
    match name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        true => BY_NAME.get(&name.to_ascii_lowercase()).copied(),
        false => BY_NAME.get(name).copied(),
    }
}

/// The setting of this name, or else one that it may be a slip for.
pub(crate) fn closest(name: &str) -> Option<&'static str> {
    let name = name[..name.floor_char_boundary(64)].to_lowercase();
    let distance = |known: &'static str| (strsim::damerau_levenshtein(&name, &known.to_lowercase()), known);
    let (distance, known) = DEFINITIONS.iter().map(|definition| distance(definition.name)).min()?;
    (distance <= known.len() / 4).then_some(known)
}

/// PostgreSQL's settings that Cottle lacks.
const UNBUILT: &str = include_str!("unbuilt.txt");

/// PL/pgSQL's settings whose other values would change results, and are not built.
const DEFAULT_ONLY: [(&str, &str); 2] = [("plpgsql.extra_errors", "none"), ("plpgsql.variable_conflict", "error")];

fn unrecognized(name: &str) -> Error {
    if !name.contains('.') && UNBUILT.split_ascii_whitespace().any(|known| known.eq_ignore_ascii_case(name)) {
        return Error::unsupported(format!("the parameter \"{name}\""));
    }
    let error = error!(UNDEFINED_OBJECT, "unrecognized configuration parameter \"{name}\"");
    // Applications ask for their own settings, which may be unset, for every row.
    match Some(name).filter(|name| !name.contains('.')).and_then(closest) {
        Some(known) => error.with_hint(format!("Perhaps you meant \"{known}\".")),
        None => error,
    }
}

/// The name under which a setting is kept. Any name with a dot in it is the application's own.
pub(crate) fn canonical(name: &str) -> Result<String> {
    match find(name) {
        Some(definition) => Ok(definition.name.into()),
        None if name.contains('.') => Ok(name.to_lowercase()),
        None => Err(unrecognized(name)),
    }
}

fn apply(effective: &mut Effective, name: &str, text: &str) -> Result<String> {
    let unsupported = || Error::unsupported(format!("the value \"{text}\" for parameter \"{name}\""));
    let Some(definition) = find(name) else {
        let is_refused = |(known, value): &(&str, &str)| *known == name && !text.eq_ignore_ascii_case(value);
        return if DEFAULT_ONLY.iter().any(is_refused) && !text.is_empty() {
            Err(unsupported())
        } else {
            Ok(text.into())
        };
    };
    (definition.apply)(effective, text).map(|accepted| accepted.text).map_err(|refusal| match refusal {
        Refusal::Invalid(why) => {
            Error::invalid_parameter(format!("invalid value for parameter \"{name}\": \"{text}\"")).with_hint(why)
        }
        Refusal::Unsupported => unsupported(),
    })
}

impl Definition {
    /// Reads a value without putting it into effect.
    pub fn read(&self, text: &str) -> Accepted {
        (self.apply)(&mut Effective::blank(), text).unwrap_or_else(|_| text.into())
    }
}

fn check_scope(name: &str, allowed: &[Scope]) -> Result<()> {
    match find(name).map(|definition| definition.scope).filter(|scope| !allowed.contains(scope)) {
        Some(Scope::Server) => {
            bail!(CANT_CHANGE_RUNTIME_PARAM, "parameter \"{name}\" cannot be changed without restarting the server")
        }
        Some(_) => bail!(CANT_CHANGE_RUNTIME_PARAM, "parameter \"{name}\" cannot be changed"),
        None => Ok(()),
    }
}

pub(crate) struct ServerSettings {
    effective: Effective,
    texts: Arc<BTreeMap<String, String>>,
}

impl ServerSettings {
    pub fn new(given: &[(String, String)]) -> Result<Self> {
        let (mut effective, mut texts) = (Effective::blank(), BTreeMap::new());
        for definition in DEFINITIONS {
            texts.insert(definition.name.to_owned(), apply(&mut effective, definition.name, definition.default)?);
        }
        let last_given =
            |wanted: &str| given.iter().rfind(|(name, _)| name.replace('-', "_").eq_ignore_ascii_case(wanted));
        let max_memory =
            last_given("max_memory").map(|(_, text)| apply(&mut effective, "max_memory", text)).transpose()?;
        let suited = machine::defaults(max_memory.map(|_| effective.fixed.max_memory))
            .map(|(name, text)| (name.to_owned(), text));
        for (name, text) in suited.iter().chain(given) {
            let name = canonical(&name.replace('-', "_"))?;
            check_scope(&name, &[Scope::Server, Scope::Superuser, Scope::Session])?;
            let shown = apply(&mut effective, &name, text)?;
            texts.insert(name, shown);
        }
        let (fixed, limit) = (effective.fixed(), descriptors::raise_limit());
        let shares = Descriptors::share_out(limit, fixed.max_connections, fixed.workers);
        let is_given = last_given("max_connections").is_some();
        fixed.lowered_for_open_files = (is_given && shares.connections < fixed.max_connections).then_some(limit);
        fixed.max_connections = shares.connections;
        fixed.most_sockets = shares.connections + shares.newcomers;
        fixed.storage.open_files = shares.table_files;
        texts.insert("max_connections".into(), shares.connections.to_string());
        Ok(Self { effective, texts: Arc::new(texts) })
    }

    pub fn fixed(&self) -> &Fixed {
        &self.effective.fixed
    }

    pub fn fixed_mut(&mut self) -> &mut Fixed {
        Arc::make_mut(&mut self.effective.fixed)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.texts.get(name).map(String::as_str)
    }

    /// Sets what SHOW says of something that is known only once the server has started.
    pub fn record(&mut self, name: &str, text: String) {
        Arc::make_mut(&mut self.texts).insert(name.into(), text);
    }
}

/// A session's values for one setting. The last one present holds.
#[derive(Clone, Default)]
struct Layers {
    startup: Option<String>,
    session: Option<String>,
    local: Option<String>,
}

pub(crate) struct Settings {
    pub effective: Effective,
    server: Arc<BTreeMap<String, String>>,
    own: BTreeMap<String, Layers>,
    /// What the transaction has changed, with the values before.
    undo: Vec<(String, Layers)>,
    /// Counts changes, so that what is derived from the settings knows when to look again.
    pub generation: u64,
}

impl Settings {
    pub fn new(server: &ServerSettings) -> Self {
        Self {
            effective: server.effective.clone(),
            server: server.texts.clone(),
            own: BTreeMap::new(),
            undo: Vec::new(),
            generation: 1,
        }
    }

    /// The setting's name as SHOW spells it, and its value.
    pub fn show(&self, name: &str) -> Result<(String, &str)> {
        let name = canonical(name)?;
        let text = self.text(&name).ok_or_else(|| unrecognized(&name))?;
        Ok((name, text))
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        let own = self.own.get(name);
        let set = own.and_then(|layers| layers.local.as_ref().or(layers.session.as_ref()).or(layers.startup.as_ref()));
        set.or_else(|| self.server.get(name)).map(String::as_str).or(own.map(|_| ""))
    }

    /// What RESET goes back to.
    pub fn reset_text(&self, name: &str) -> &str {
        self.own
            .get(name)
            .and_then(|layers| layers.startup.as_ref())
            .or_else(|| self.server.get(name))
            .map_or("", String::as_str)
    }

    /// The text has been through
    /// [`TransactionContext::authorize_setting`](crate::context::TransactionContext::authorize_setting).
    pub fn set_at_startup(&mut self, name: &str, text: &str) -> Result<()> {
        let name = canonical(name)?;
        check_scope(&name, &[Scope::Identity, Scope::Superuser, Scope::Session])?;
        let shown = apply(&mut self.effective, &name, text)?;
        self.own.entry(name).or_default().startup = Some(shown);
        Ok(())
    }

    /// With no text, resets it. Statements go through
    /// [`TransactionContext::set`](crate::context::TransactionContext::set).
    pub fn set_authorized(&mut self, name: &str, text: Option<&str>, local: bool) -> Result<()> {
        let name = canonical(name)?;
        check_scope(&name, &[Scope::Identity, Scope::Superuser, Scope::Session])?;
        let text = text.unwrap_or_else(|| self.reset_text(&name)).to_owned();
        let shown = Some(apply(&mut self.effective, &name, &text)?);
        let layers = self.own.entry(name.clone()).or_default();
        self.undo.push((name, layers.clone()));
        if local {
            layers.local = shown;
        } else {
            (layers.session, layers.local) = (shown, None);
        }
        self.generation += 1;
        Ok(())
    }

    pub fn reset_all(&mut self) -> Result<()> {
        let is_plain = |name: &&String| find(name).is_none_or(|found| found.scope != Scope::Identity);
        let names: Vec<String> = self.own.keys().filter(is_plain).cloned().collect();
        names.iter().try_for_each(|name| self.set_authorized(name, None, false))
    }

    pub fn mark(&self) -> usize {
        self.undo.len()
    }

    pub fn roll_back_to(&mut self, mark: usize) {
        while self.undo.len() > mark
            && let Some((name, layers)) = self.undo.pop()
        {
            self.own.insert(name.clone(), layers);
            self.reapply(&name);
        }
    }

    /// Ends the local values that were set between two marks, as a routine's SET clause does when it returns. A plain
    /// SET of the same name since then stays.
    pub fn take_back(&mut self, changes: std::ops::Range<usize>) {
        if self.undo.len() == changes.end {
            return self.roll_back_to(changes.start);
        }
        for (name, before) in self.undo.get(changes).unwrap_or_default().to_vec().into_iter().rev() {
            if let Some(layers) = self.own.get_mut(&name).filter(|layers| layers.local.is_some()) {
                self.undo.push((name.clone(), layers.clone()));
                layers.local = before.local;
                self.reapply(&name);
            }
        }
    }

    pub fn commit(&mut self) {
        while let Some((name, _)) = self.undo.pop() {
            if self.own.get_mut(&name).and_then(|layers| layers.local.take()).is_some() {
                self.reapply(&name);
            }
        }
    }

    fn reapply(&mut self, name: &str) {
        let text = self.text(name).unwrap_or_default().to_owned();
        let applied = apply(&mut self.effective, name, &text);
        debug_assert!(applied.is_ok(), "a setting's shown value reads back");
        self.generation += 1;
    }
}
