//! Where settings come from: a TOML file, then the environment, then flags. The last one given holds.

use std::path::{Path, PathBuf};

use clap::Args;
use cottle::Config;
use toml::de::{DeTable, DeValue};

use super::Outcome;

#[derive(Args)]
pub struct Sources {
    /// The TCP port; 0 takes any free one [default: 5432]
    #[arg(long)]
    port: Option<u16>,
    /// A setting, such as shared_buffers=4GB; may be repeated. COTTLE_SHARED_BUFFERS=4GB does the same
    #[arg(short = 'c', value_name = "NAME=VALUE", value_parser = assignment)]
    settings: Vec<(String, String)>,
    /// A TOML file of settings
    #[arg(long, value_name = "FILE", env = "COTTLE_CONFIG")]
    config: Option<PathBuf>,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.trim().into(), value.trim().into())).ok_or("expected NAME=VALUE")
}

impl Sources {
    pub fn apply(&self, config: Config, warn: impl FnMut(String)) -> Outcome<Config> {
        let mut all = self.config.as_deref().map(read_file).transpose()?.unwrap_or_default();
        all.extend(read_environment(warn));
        all.extend(self.settings.iter().cloned());
        all.extend(self.port.map(|port| ("port".into(), port.to_string())));
        Ok(all.into_iter().fold(config, |config, (name, value)| config.set(name, value)))
    }
}

/// Other programs, too, set variables that start with a service's name, so an unknown one is no error.
fn read_environment(mut warn: impl FnMut(String)) -> Vec<(String, String)> {
    let mut settings = Vec::new();
    for (variable, value) in std::env::vars_os() {
        let (variable, value) = (variable.to_string_lossy(), value.to_string_lossy());
        // Kubernetes describes a service named cottle as COTTLE_PORT=tcp://...
        let Some(name) = variable.strip_prefix("COTTLE_").filter(|_| !value.starts_with("tcp://")) else { continue };
        match Config::closest_setting(name) {
            Some(known) if known.eq_ignore_ascii_case(name) => settings.push((known.into(), value.into())),
            Some(known) => warn(format!("{variable} is no setting; did you mean COTTLE_{}?", known.to_uppercase())),
            None => {}
        }
    }
    settings
}

fn read_file(path: &Path) -> Outcome<Vec<(String, String)>> {
    let unusable =
        |cause: &dyn std::fmt::Display| format!("cannot read the settings in \"{}\": {cause}", path.display());
    let text = std::fs::read_to_string(path).map_err(|error| unusable(&error))?;
    let table = DeTable::parse(&text).map_err(|error| unusable(&error))?;
    let mut settings = Vec::new();
    flatten("", table.get_ref(), &mut settings)
        .map_err(|name| unusable(&format!("{name} has a value of the wrong kind")))?;
    Ok(settings)
}

/// A table within the file holds an application's own dotted names.
fn flatten(prefix: &str, table: &DeTable<'_>, settings: &mut Vec<(String, String)>) -> Result<(), String> {
    for (key, value) in table {
        let name = format!("{prefix}{}", key.get_ref());
        match value.get_ref() {
            DeValue::Table(inner) if prefix.is_empty() => flatten(&format!("{name}."), inner, settings)?,
            // Under a heading, a real setting would silently become an application's.
            _ if !prefix.is_empty() && Config::closest_setting(key.get_ref()) == Some(key.get_ref()) => {
                return Err(format!("[{}], since settings go at the top level,", prefix.trim_end_matches('.')));
            }
            value => settings.push((name.clone(), text_of(value).ok_or(name)?)),
        }
    }
    Ok(())
}

fn text_of(value: &DeValue<'_>) -> Option<String> {
    Some(match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix()).ok()?.to_string(),
        DeValue::Float(number) => number.as_str().into(),
        DeValue::Boolean(on) => on.to_string(),
        DeValue::Array(items) => {
            items.iter().map(|item| text_of(item.get_ref())).collect::<Option<Vec<_>>>()?.join(",")
        }
        _ => return None,
    })
}
