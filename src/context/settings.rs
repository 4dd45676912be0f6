//! SET and SHOW as a session sees them: with its privileges, its roles and its transaction's characteristics.

use std::cell::Ref;

use cottle_parser::command::{Isolation, Set, TransactionModes};
use cottle_parser::quote_identifier;
use cottle_types::{Notice, Oid, Result, SqlState, bail};

use super::TransactionContext;
use crate::settings::{Effective, Settings, boolean};

impl TransactionContext {
    /// The settings as text. They change only through [`TransactionContext::set`].
    pub fn settings(&self) -> Ref<'_, Settings> {
        self.settings.borrow()
    }

    /// The settings in force, parsed. The borrow must end before the next change.
    #[inline]
    pub fn effective(&self) -> Ref<'_, Effective> {
        Ref::map(self.settings.borrow(), |settings| &settings.effective)
    }

    /// A setting's name as SHOW spells it, and its value. The transaction's characteristics count as settings.
    pub fn show(&self, name: &str) -> Result<(String, String)> {
        let (now, folded) = (self.characteristics(), name.to_lowercase());
        let flag = |on: bool| if on { "on" } else { "off" };
        let text = match &*folded {
            "transaction_isolation" => now.isolation.name(),
            "transaction_read_only" => flag(now.read_only),
            "transaction_deferrable" => flag(now.deferrable),
            _ if let Some(text) = self.show_identity(&folded) => return Ok((folded, text)),
            _ if !self.may_show(&folded) => bail!(INSUFFICIENT_PRIVILEGE, "permission denied to examine \"{folded}\""),
            _ => return self.settings.borrow().show(name).map(|(name, text)| (name, text.into())),
        };
        Ok((folded, text.into()))
    }

    /// Whether an extension's or an application's setting, whose name is in lower case, has been set to false.
    pub fn is_switched_off(&self, name: &str) -> bool {
        self.settings.borrow().text(name).and_then(cottle_types::parse_bool) == Some(false)
    }

    /// Sets a setting if the user may, or with no text resets it. A `local` value ends with the transaction.
    pub fn set(&self, name: &str, text: Option<&str>, local: bool) -> Result<()> {
        let folded = name.to_lowercase();
        let Some(characteristic @ ("isolation" | "read_only" | "deferrable")) = folded.strip_prefix("transaction_")
        else {
            let text = self.authorize_setting(name, text)?;
            if folded == "session_authorization" {
                self.settings.borrow_mut().set_authorized("role", Some(""), local)?;
            }
            return self.settings.borrow_mut().set_authorized(name, text.as_deref(), local);
        };
        let Some(text) = text else { bail!(FEATURE_NOT_SUPPORTED, "parameter \"{folded}\" cannot be reset") };
        let level = Isolation::NAMES.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        self.transaction.set_modes(match (characteristic, level, boolean(text)) {
            ("isolation", Some((_, level)), _) => TransactionModes { isolation: Some(level), ..Default::default() },
            ("read_only", _, on @ Some(_)) => TransactionModes { read_only: on, ..Default::default() },
            ("deferrable", _, on @ Some(_)) => TransactionModes { deferrable: on, ..Default::default() },
            _ => bail!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{folded}\": \"{text}\""),
        })
    }

    /// RESET ALL.
    pub fn reset_settings(&self) -> Result<()> {
        self.settings.borrow_mut().reset_all()
    }

    /// Runs `work` with these settings, and then puts back what they were.
    pub fn with_settings<T>(&self, settings: &[(String, String)], work: impl FnOnce() -> Result<T>) -> Result<T> {
        let start = self.settings.borrow().mark();
        settings.iter().try_for_each(|(name, value)| self.set(name, Some(value), true))?;
        let end = self.settings.borrow().mark();
        // After an error, rolling back does this.
        let outcome = work()?;
        self.settings.borrow_mut().take_back(start..end);
        Ok(outcome)
    }

    /// Applies the settings of the database, the role and both together, and then the client's own.
    pub fn start_settings(&self, given: &[(String, String)]) -> Result<()> {
        let (catalog, database) = (self.catalog(), self.backend.database.oid);
        let of_role = catalog
            .role(self.backend.role)
            .into_iter()
            .flat_map(|role| [Oid(0), database].map(|at| role.settings_in(at)));
        for (name, text) in
            catalog.own_database().map(|database| &database.settings[..]).into_iter().chain(of_role).flatten()
        {
            // Whoever stored it was entitled to, but a role is chosen with this session's own rights.
            let kept = if name == "role" { self.authorize_setting(name, Some(text)) } else { Ok(Some(text.clone())) };
            if let Err(error) =
                kept.and_then(|text| self.settings.borrow_mut().set_at_startup(name, &text.unwrap_or_default()))
            {
                self.raise(Notice::warning(SqlState::WARNING, error.message.clone()));
            }
        }
        for (name, text) in given {
            let text = self.authorize_setting(name, Some(text))?.unwrap_or_default();
            self.settings.borrow_mut().set_at_startup(name, &text)?;
        }
        Ok(())
    }
}

/// The value that a SET gives, as one text. `None` is DEFAULT.
pub(crate) fn setting_text(Set { name, values, .. }: &Set) -> Result<Option<String>> {
    let text = match &*name.to_lowercase() {
        "search_path" => values.iter().map(|schema| quote_identifier(schema)).collect::<Vec<_>>().join(", "),
        "datestyle" => values.join(", "),
        _ if values.len() > 1 => bail!(INVALID_PARAMETER_VALUE, "SET {name} takes only one argument"),
        _ => values.concat(),
    };
    Ok((!values.is_empty()).then_some(text))
}
