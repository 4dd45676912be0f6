//! The `<?xml version="1.0"?>` with which a value may start.

use xmlparser::{Stream, XmlCharExt};

/// What a declaration says. The default is that of a value which has none.
#[derive(Clone, Copy, Default)]
pub(super) struct Declaration<'a> {
    pub version: Option<&'a str>,
    pub standalone: Option<bool>,
}

/// Reads ` name="value"`, if that comes next.
fn property<'a>(stream: &mut Stream<'a>, name: &'static str) -> Option<&'a str> {
    let mut ahead = *stream;
    ahead.starts_with_space().then(|| ahead.skip_spaces())?;
    ahead.starts_with(name.as_bytes()).then(|| ahead.advance(name.len()))?;
    ahead.consume_eq().ok()?;
    let quote = ahead.consume_quote().ok()?;
    let value = ahead.consume_bytes(|_, byte| byte != quote).as_str();
    ahead.consume_byte(quote).ok()?;
    *stream = ahead;
    Some(value)
}

impl<'a> Declaration<'a> {
    /// A text's declaration and what follows it, or `None` if the declaration is malformed.
    pub fn read(text: &'a str) -> Option<(Self, &'a str)> {
        let Some(rest) = text.strip_prefix("<?xml").filter(|rest| !rest.starts_with(|c: char| c.is_xml_name())) else {
            return Some((Declaration::default(), text));
        };
        let mut stream = Stream::from(rest);
        let version = Some(property(&mut stream, "version")?);
        // The text has been decoded already, so its encoding means nothing.
        property(&mut stream, "encoding");
        let standalone = match property(&mut stream, "standalone") {
            None => None,
            Some("yes") => Some(true),
            Some("no") => Some(false),
            Some(_) => return None,
        };
        stream.skip_spaces();
        Some((Declaration { version, standalone }, rest[stream.pos()..].strip_prefix("?>")?))
    }

    /// The same for a value that is already `xml`.
    pub fn split(text: &'a str) -> (Self, &'a str) {
        Self::read(text).unwrap_or((Declaration::default(), text))
    }

    /// Whether it names a version of XML 1, if it names any.
    pub fn has_known_version(self) -> bool {
        let is_known = |minor: &str| minor.bytes().all(|byte| byte.is_ascii_digit());
        self.version.is_none_or(|version| version.strip_prefix("1.").is_some_and(is_known))
    }

    /// Its text, which is empty if it says only what is assumed anyway.
    pub fn to_text(self) -> String {
        match (self.version, self.standalone) {
            (None | Some("1.0"), None) => String::new(),
            _ => self.spelled(""),
        }
    }

    /// Its text with every property.
    pub fn with_encoding(self) -> String {
        self.spelled(" encoding=\"UTF-8\"")
    }

    fn spelled(self, encoding: &str) -> String {
        let version = self.version.unwrap_or("1.0");
        let quote = if version.contains('"') { '\'' } else { '"' };
        let standalone = match self.standalone {
            None => "",
            Some(true) => " standalone=\"yes\"",
            Some(false) => " standalone=\"no\"",
        };
        format!("<?xml version={quote}{version}{quote}{encoding}{standalone}?>")
    }
}
