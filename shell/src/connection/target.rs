//! Which server to connect to, and as whom.

use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::error::{Error, Result};

/// How much of TLS is required, as libpq's `sslmode` says it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SslMode {
    Disable,
    Prefer,
    Require,
    /// The certificate must come from the root, but may be for another host.
    VerifyCa,
    VerifyFull,
}

/// A server and a login, as libpq's connection parameters give them.
#[derive(Clone, Debug)]
pub struct Target {
    /// A name, an address, or the folder of a Unix socket.
    pub host: String,
    pub port: u16,
    pub user: String,
    pub password: Option<String>,
    pub database: Option<String>,
    pub options: String,
    pub application: String,
    pub ssl_mode: SslMode,
    pub root_certificate: Option<PathBuf>,
    pub password_file: Option<PathBuf>,
    pub connect_timeout: Option<Duration>,
}

const VARIABLES: [(&str, &str); 11] = [
    ("PGHOST", "host"),
    ("PGPORT", "port"),
    ("PGUSER", "user"),
    ("PGPASSWORD", "password"),
    ("PGPASSFILE", "passfile"),
    ("PGCONNECT_TIMEOUT", "connect_timeout"),
    ("PGDATABASE", "dbname"),
    ("PGOPTIONS", "options"),
    ("PGAPPNAME", "application_name"),
    ("PGSSLMODE", "sslmode"),
    ("PGSSLROOTCERT", "sslrootcert"),
];

impl Target {
    /// The defaults, on this machine.
    pub fn local(port: u16) -> Self {
        Self {
            host: "127.0.0.1".into(),
            port,
            user: "postgres".into(),
            password: None,
            database: None,
            options: String::new(),
            application: "cottle shell".into(),
            ssl_mode: SslMode::Prefer,
            root_certificate: None,
            password_file: None,
            connect_timeout: None,
        }
    }

    /// The defaults, and what PGHOST and its kin say.
    pub fn from_environment() -> Result<Self> {
        let mut target = Self::local(5432);
        for (variable, name) in VARIABLES {
            target.set(name, &std::env::var(variable).unwrap_or_default())?;
        }
        Ok(target)
    }

    /// The database's name, which is the user's unless another is given.
    pub fn database(&self) -> &str {
        self.database.as_deref().unwrap_or(&self.user)
    }

    /// Sets a parameter by libpq's name for it. An empty value changes nothing.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let invalid = || Error::connection(format!("invalid {name}: \"{value}\""));
        match name {
            _ if value.is_empty() => {}
            "host" => self.host = value.into(),
            "port" => self.port = value.parse().map_err(|_| invalid())?,
            "user" => self.user = value.into(),
            "password" => self.password = Some(value.into()),
            "dbname" => self.database = Some(value.into()),
            "options" => self.options = value.into(),
            "application_name" => self.application = value.into(),
            "sslrootcert" => self.root_certificate = Some(value.into()),
            "passfile" => self.password_file = Some(value.into()),
            "connect_timeout" => {
                let seconds = value.parse().map_err(|_| invalid())?;
                self.connect_timeout = (seconds > 0).then(|| Duration::from_secs(seconds));
            }
            // The shell does without these, which is all that these values ask.
            "channel_binding" | "gssencmode" if matches!(value, "disable" | "prefer") => {}
            "sslmode" => {
                self.ssl_mode = match value {
                    "disable" => SslMode::Disable,
                    "allow" | "prefer" => SslMode::Prefer,
                    "require" => SslMode::Require,
                    "verify-ca" => SslMode::VerifyCa,
                    "verify-full" => SslMode::VerifyFull,
                    _ => return Err(invalid()),
                }
            }
            _ => {
                return Err(Error::connection(format!(
                    "the shell does not support the connection parameter \"{name}\""
                )));
            }
        }
        Ok(())
    }

    /// Takes in what a URL, a list of `name=value` pairs or a database's name says.
    pub fn apply(&mut self, text: &str) -> Result<()> {
        match text.split_once("://") {
            Some(("postgres" | "postgresql", rest)) => self.apply_url(rest),
            Some((scheme, _)) => Err(Error::connection(format!("a URL starts with postgresql://, not {scheme}://"))),
            None if text.contains('=') => self.apply_pairs(text),
            None => self.set("dbname", text),
        }
    }

    fn apply_url(&mut self, url: &str) -> Result<()> {
        let (url, query) = url.split_once('?').unwrap_or((url, ""));
        let (authority, database) = url.split_once('/').unwrap_or((url, ""));
        let (login, address) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (host, port) = address.rsplit_once(':').filter(|(_, port)| !port.contains(']')).unwrap_or((address, ""));
        let host = host.trim_matches(['[', ']']);
        let parts = [("user", user), ("password", password), ("host", host), ("port", port), ("dbname", database)];
        for (name, value) in parts.into_iter().chain(query.split('&').filter_map(|pair| pair.split_once('='))) {
            self.set(name, &percent_decode_str(value).decode_utf8().map_err(Error::connection)?)?;
        }
        Ok(())
    }

    /// A value may be in single quotes, and a backslash takes the next character as it is.
    fn apply_pairs(&mut self, mut text: &str) -> Result<()> {
        while let Some((name, rest)) = text.split_once('=') {
            let (mut characters, mut value, mut quoted) = (rest.trim_start().chars(), String::new(), false);
            while let Some(character) = characters.next().filter(|c| quoted || !c.is_whitespace()) {
                match character {
                    '\'' => quoted = !quoted,
                    '\\' => value.extend(characters.next()),
                    other => value.push(other),
                }
            }
            self.set(name.trim(), &value)?;
            text = characters.as_str();
        }
        if text.trim().is_empty() { Ok(()) } else { Err(Error::connection("expected name=value pairs")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(text: &str) -> String {
        let mut target = Target::local(5432);
        target.apply(text).unwrap();
        format!("{} {:?} {} {} {}", target.user, target.password, target.host, target.port, target.database())
    }

    #[test]
    fn urls_pairs_and_names_override_the_defaults() {
        assert_eq!(parts("postgresql://ann:p%40ss@[::1]:6000/a%20b"), "ann Some(\"p@ss\") ::1 6000 a b");
        assert_eq!(parts("postgres:///shop?host=/tmp"), "postgres None /tmp 5432 shop");
        assert_eq!(parts(r"dbname='it\'s here' user = ann"), "ann None 127.0.0.1 5432 it's here");
        assert_eq!(parts("shop"), "postgres None 127.0.0.1 5432 shop");
        assert!(Target::local(1).apply("postgresql://localhost:port").is_err());
    }
}
