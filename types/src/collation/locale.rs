//! The names of ICU's locales, with the options of collation that they may carry.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::LazyLock;

use icu_collator::options::{AlternateHandling, CaseLevel, CollatorOptions, MaxVariable, Strength};
use icu_collator::{CollatorBorrowed, CollatorPreferences};
use icu_locale_core::Locale;

use super::Language;
use crate::{Error, Result, error};

/// The locales of CLDR, each of which has a built-in collation. Its OID follows from its place, so new ones go last.
pub fn icu_locales() -> &'static [&'static str] {
    static ALL: LazyLock<Vec<&str>> = LazyLock::new(|| include_str!("locales.txt").split_ascii_whitespace().collect());
    &ALL
}

/// The keys of a language tag, by their names in ICU's older syntax.
const OLD_KEYS: [(&str, &str); 11] = [
    ("collation", "co"),
    ("colalternate", "ka"),
    ("colbackwards", "kb"),
    ("colcaselevel", "kc"),
    ("colcasefirst", "kf"),
    ("colnormalization", "kk"),
    ("colnumeric", "kn"),
    ("colreorder", "kr"),
    ("colstrength", "ks"),
    ("maxvariable", "kv"),
    ("variabletop", "vt"),
];

/// The same for their values.
const OLD_VALUES: [(&str, &str); 11] = [
    ("yes", "true"),
    ("no", "false"),
    ("primary", "level1"),
    ("secondary", "level2"),
    ("tertiary", "level3"),
    ("quaternary", "level4"),
    ("identical", "identic"),
    ("non-ignorable", "noignore"),
    ("phonebook", "phonebk"),
    ("traditional", "trad"),
    ("dictionary", "dict"),
];

/// The languages that keep the root's order, and so can borrow that of Canadian French, which only reads accents from
/// the end.
const UNTAILORED: [&str; 9] = ["und", "en", "fr", "de", "it", "pt", "nl", "id", "ms"];

/// The languages that have an order of their own in CLDR, but none in ICU4X's data.
const LACKING: [&str; 8] = ["bo", "haw", "kl", "lkt", "ln", "se", "smn", "yi"];

/// The languages whose order ICU also uses for their other scripts, where ICU4X would take the root's.
const ONE_ORDER_FOR_ALL_SCRIPTS: [&str; 5] = ["az", "hi", "kok", "pa", "uz"];

/// A locale as ICU reads it. It prints as a language tag.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct IcuLocale {
    /// The language, and then any script, region and variants.
    subtags: Vec<String>,
    keywords: BTreeMap<String, String>,
}

impl IcuLocale {
    /// Reads a language tag such as `de-u-co-phonebk`, or an older name such as `de_DE.utf8` or
    /// `de@collation=phonebook`. Like ICU, it makes something of any text.
    pub fn parse(text: &str) -> IcuLocale {
        let text = text.trim().to_ascii_lowercase();
        let (name, old_keywords) = text.split_once('@').unwrap_or((&text, ""));
        let name = name.split('.').next().unwrap_or_default();
        let mut parts = name.split(['-', '_']).filter(|part| !part.is_empty());
        let mut subtags: Vec<String> = parts.by_ref().take_while(|part| *part != "u").map(String::from).collect();
        let mut keywords = BTreeMap::<String, String>::new();
        let mut parts = parts.peekable();
        while let Some(key) = parts.next() {
            let values: Vec<&str> = std::iter::from_fn(|| parts.next_if(|part| part.len() > 2)).collect();
            keywords.entry(key.into()).or_insert(if values.is_empty() { "true".into() } else { values.join("-") });
        }
        let modern = |names: &[(&str, &str)], old: &str| {
            names.iter().find(|(name, _)| *name == old.trim()).map_or(old.trim(), |(_, new)| new).to_owned()
        };
        for (key, value) in old_keywords.split(';').filter_map(|keyword| keyword.split_once('=')) {
            keywords.insert(modern(&OLD_KEYS, key), modern(&OLD_VALUES, value));
        }
        if subtags.first().is_none_or(|language| language == "root") {
            subtags = vec!["und".into()];
        }
        IcuLocale { subtags, keywords }
    }

    /// The locale that stands for one of the C library's, such as `sv_SE.UTF-8`, if there is one.
    pub fn of_libc(name: &str) -> Option<IcuLocale> {
        let (name, modifier) = name.split_once('@').unwrap_or((name, ""));
        let (name, encoding) = name.split_once('.').unwrap_or((name, "utf8"));
        let (language, region) = name.split_once('_')?;
        let locale = IcuLocale::parse(&match modifier {
            "" | "euro" => name.to_owned(),
            "latin" => format!("{language}-latn-{region}"),
            "cyrillic" => format!("{language}-cyrl-{region}"),
            _ => return None,
        });
        let is_utf8 = encoding.replace('-', "").eq_ignore_ascii_case("utf8");
        let has_region = region.len() == 2 && region.bytes().all(|letter| letter.is_ascii_uppercase());
        (is_utf8 && has_region && locale.fault().is_none()).then_some(locale)
    }

    /// What makes it doubtful, though it can be used.
    pub fn fault(&self) -> Option<String> {
        let language = &*self.subtags[0];
        if let Some(key) = self.keywords.keys().find(|key| key.len() != 2) {
            return Some(format!("unknown keyword \"{key}\""));
        }
        (!icu_locales().contains(&language)).then(|| format!("unknown language \"{language}\""))
    }

    pub fn language(&self) -> Language {
        self.subtags[0].parse().unwrap_or(Language::UNKNOWN)
    }

    /// The value of a keyword, which must be one of `choices`.
    fn option<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(value) = self.keywords.get(key) else { return Ok(None) };
        match choices.iter().find(|(name, _)| name == value) {
            Some((_, choice)) => Ok(Some(*choice)),
            None => Err(self.cannot_open(format!("\"{value}\" is no value of \"{key}\""))),
        }
    }

    fn cannot_open(&self, reason: impl fmt::Display) -> Error {
        error!(INVALID_PARAMETER_VALUE, "could not open collator for locale \"{self}\": {reason}")
    }

    fn options(&self) -> Result<CollatorOptions> {
        use {AlternateHandling::*, MaxVariable::*, Strength::*};
        let strengths = [
            ("level1", Primary),
            ("level2", Secondary),
            ("level3", Tertiary),
            ("level4", Quaternary),
            ("identic", Identical),
        ];
        let variables = [("space", Space), ("punct", Punctuation), ("symbol", Symbol), ("currency", Currency)];
        let mut options = CollatorOptions::default();
        options.strength = self.option("ks", &strengths)?;
        options.alternate_handling = self.option("ka", &[("noignore", NonIgnorable), ("shifted", Shifted)])?;
        options.max_variable = self.option("kv", &variables)?;
        options.case_level = self.option("kc", &[("true", CaseLevel::On), ("false", CaseLevel::Off)])?;
        Ok(options)
    }

    pub(super) fn collator(&self) -> Result<CollatorBorrowed<'static>> {
        const FLAG: &[(&str, bool)] = &[("true", true), ("false", false)];
        let unbuilt = |what: &str| Err(Error::unsupported(format!("{what} in the locale \"{self}\"")));
        let variant = self.keywords.get("co").filter(|variant| *variant != "standard");
        if self.keywords.contains_key("kr") || self.keywords.contains_key("vt") {
            return unbuilt("reordering of scripts or of variable characters");
        } else if variant.is_some_and(|variant| variant.starts_with("search")) {
            return unbuilt("an order for searching");
        }
        let language = &*self.subtags[0];
        if LACKING.contains(&language) {
            return unbuilt("the order of the language");
        }
        // Text is always normalized, so that option is only checked.
        self.option("kk", FLAG)?;
        self.option("kn", FLAG)?;
        self.option("kf", &[("upper", ()), ("lower", ()), ("false", ())])?;
        let is_untailored = variant.is_none() && UNTAILORED.contains(&language);
        let name = match self.option("kb", FLAG)? {
            Some(true) if is_untailored => "fr-CA".into(),
            Some(true) => return unbuilt("reading accents backwards"),
            Some(false) if is_untailored => "und".into(),
            _ if ONE_ORDER_FOR_ALL_SCRIPTS.contains(&language) => language.into(),
            _ if self.keywords.get("va").is_some_and(|variant| variant == "posix") => self.subtags.join("-") + "-posix",
            _ => self.subtags.join("-"),
        };
        let mut locale = name.parse().unwrap_or(Locale::UNKNOWN);
        for (key, value) in &self.keywords {
            if let (Ok(key), Ok(value)) = (key.parse(), value.parse()) {
                locale.extensions.unicode.keywords.set(key, value);
            }
        }
        CollatorBorrowed::try_new(CollatorPreferences::from(&locale), self.options()?)
            .map_err(|reason| self.cannot_open(reason))
    }
}

impl fmt::Display for IcuLocale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.subtags.join("-");
        f.write_str(&Locale::normalize(&name).unwrap_or_else(|_| name.as_str().into()))?;
        // No tag can hold such a key.
        if self.keywords.keys().any(|key| key.len() != 2) {
            let keywords: Vec<String> = self.keywords.iter().map(|(key, value)| format!("{key}={value}")).collect();
            return write!(f, "@{}", keywords.join(";"));
        } else if !self.keywords.is_empty() {
            f.write_str("-u")?;
        }
        self.keywords.iter().try_for_each(|(key, value)| match &**value {
            "true" => write!(f, "-{key}"),
            _ => write!(f, "-{key}-{value}"),
        })
    }
}
