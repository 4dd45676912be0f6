//! Collations: how text is ordered, when two texts are equal, and which characters are letters of which case.
//!
//! A [`Collation`] is a small handle to [`Rules`] that the server keeps until it stops. Expressions have plain types,
//! and the binder works out their collations beside them. Only where text is compared, sorted, grouped or indexed under
//! rules other than the plainest does it relabel the operand with a type that carries the handle
//! ([`Type::collated`](crate::Type::collated)). Keys and comparisons go by the type, so nothing else in a plan needs to
//! know.

mod latin;
mod locale;

use std::cmp::Ordering;
use std::sync::atomic::{self, AtomicUsize};
use std::sync::{LazyLock, Mutex, OnceLock, PoisonError};

use hashbrown::HashMap;
use icu_collator::CollatorBorrowed;
pub use icu_locale_core::subtags::Language;
pub use locale::{IcuLocale, icu_locales};

use crate::interrupt::spend_if_large;
use crate::{Oid, Result, as_text, bail};

/// Names the sort keys that this program makes. It must change whenever an update of ICU4X or of its data changes any
/// key, which a test detects.
pub const COLLATOR_VERSION: &str = "2.4";

/// Comes before the locale in the stored form of such an order.
const NONDETERMINISTIC: &str = "~";

/// Making a sort key takes about this many times as long as copying the text.
const KEY_COST: usize = 16;

/// Which characters are letters, and how their case is changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Letters {
    /// All of Unicode's, and one character always maps to one, as in the C library.
    #[default]
    Simple,
    /// The same, with the dotted and the dotless I of Turkish.
    Turkic,
    Ascii,
    /// The builtin provider's `C.UTF-8`, which differs from `Simple` in `casefold` and in some classes of characters.
    BuiltIn,
    /// Unicode's full mappings, in which `ß` becomes `SS`.
    Full,
    /// The full mappings as a language has them, with Unicode's boundaries of words.
    Icu(Language),
}

/// All that a collation decides. The default is code point order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Rules {
    /// The locale whose order it has.
    pub order: Option<IcuLocale>,
    /// Whether texts that the locale does not tell apart are equal. Otherwise their bytes decide.
    pub is_nondeterministic: bool,
    pub letters: Letters,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Identity {
    rules: Rules,
    /// For a record, the collation of each field.
    fields: Vec<Collation>,
    /// See [`Collation::naming`].
    named: Oid,
}

struct Entry {
    identity: Identity,
    collator: Option<CollatorBorrowed<'static>>,
    /// The handle that has its order and nothing else.
    order: Collation,
    /// See [`Collation::stored_order`].
    stored_order: String,
    /// How often the collator has been used without its table.
    uses: AtomicUsize,
    table: OnceLock<Option<latin::Table>>,
}

impl Entry {
    /// The shortcut for Latin text, once the collator has done as much work as making that takes.
    #[inline]
    fn table(&self) -> Option<&latin::Table> {
        const USES: usize = 20_000;
        if let Some(table) = self.table.get() {
            return table.as_ref();
        }
        // Just one thread makes it, and the others do not wait.
        if self.uses.fetch_add(1, atomic::Ordering::Relaxed) == USES {
            self.table.get_or_init(|| latin::Table::learn(self.collator.as_ref()?));
        }
        None
    }
}

/// A handle to some [`Rules`]. Equal rules have equal handles.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Collation(u16);

/// By handle. Its pages take no memory until they are written.
static ENTRIES: [OnceLock<&Entry>; 1 << 16] = [const { OnceLock::new() }; _];

static HANDLES: LazyLock<Mutex<HashMap<Identity, Collation>>> =
    LazyLock::new(|| Mutex::new([(Identity::default(), Collation::PLAIN)].into_iter().collect()));

impl Collation {
    /// Code point order, with [`Letters::Simple`]. Every type has it unless it is given another.
    pub const PLAIN: Collation = Collation(0);

    /// Fails if the locale asks for what is not built.
    pub fn new(rules: Rules) -> Result<Collation> {
        Collation::intern(Identity { rules, ..Identity::default() })
    }

    /// For a record whose fields have these orders.
    pub fn of_fields(fields: Vec<Collation>) -> Result<Collation> {
        if fields.iter().all(|field| field.is_plain()) {
            return Ok(Collation::PLAIN);
        }
        let rules = Rules { is_nondeterministic: fields.iter().any(|it| !it.is_deterministic()), ..Rules::default() };
        Collation::intern(Identity { rules, fields, named: Oid::INVALID })
    }

    /// A handle that decides nothing, and only tells a routine which of the catalog's collations its arguments have.
    pub fn naming(named: Oid) -> Result<Collation> {
        Collation::intern(Identity { named, ..Identity::default() })
    }

    fn intern(identity: Identity) -> Result<Collation> {
        let lock = || HANDLES.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = lock().get(&identity) {
            return Ok(*known);
        }
        let rules = Rules { letters: Letters::Simple, ..identity.rules.clone() };
        let only_order = Identity { rules, fields: identity.fields.clone(), named: Oid::INVALID };
        let order = (only_order != identity).then(|| Collation::intern(only_order)).transpose()?;
        let collator = identity.rules.order.as_ref().map(IcuLocale::collator).transpose()?;
        let mark = if identity.rules.is_nondeterministic { NONDETERMINISTIC } else { "" };
        let stored_order = identity.rules.order.as_ref().map(|locale| format!("{mark}{locale}")).unwrap_or_default();
        let mut handles = lock();
        let Ok(next) = u16::try_from(handles.len()).map(Collation) else {
            bail!(PROGRAM_LIMIT_EXCEEDED, "{} different collations have been used since the server started", u16::MAX)
        };
        let handle = *handles.entry(identity.clone()).or_insert(next);
        let order = order.unwrap_or(handle);
        let entry = || {
            &*Box::leak(Box::new(Entry {
                identity,
                collator,
                order,
                stored_order,
                uses: 0.into(),
                table: OnceLock::new(),
            }))
        };
        ENTRIES[usize::from(handle.0)].get_or_init(entry);
        Ok(handle)
    }

    #[inline]
    fn entry(self) -> Option<&'static Entry> {
        if self.is_plain() { None } else { ENTRIES[usize::from(self.0)].get().copied() }
    }

    #[inline]
    pub const fn is_plain(self) -> bool {
        self.0 == 0
    }

    /// Whether only texts with the same bytes are equal.
    #[inline]
    pub fn is_deterministic(self) -> bool {
        self.entry().is_none_or(|entry| !entry.identity.rules.is_nondeterministic)
    }

    #[inline]
    pub fn letters(self) -> Letters {
        self.entry().map_or(Letters::Simple, |entry| entry.identity.rules.letters)
    }

    /// The OID that [`Collation::naming`] was given.
    #[inline]
    pub fn named(self) -> Option<Oid> {
        Some(self.entry()?.identity.named).filter(|named| *named != Oid::INVALID)
    }

    /// Just its order. Two collations whose keys compare with each other give the same handle.
    #[inline]
    pub fn order(self) -> Collation {
        self.entry().map_or(self, |entry| entry.order)
    }

    /// Its order as a value keeps it, which is the locale's tag. It is empty for code point order.
    pub fn stored_order(self) -> &'static str {
        self.entry().map_or("", |entry| &entry.stored_order)
    }

    /// The collation that has the order which [`Collation::stored_order`] gave.
    #[inline]
    pub fn of_stored_order(stored: &str) -> Result<Collation> {
        if stored.is_empty() {
            return Ok(Collation::PLAIN);
        }
        let tag = stored.trim_start_matches(NONDETERMINISTIC);
        let (order, is_nondeterministic) = (Some(IcuLocale::parse(tag)), tag != stored);
        Collation::new(Rules { order, is_nondeterministic, ..Rules::default() })
    }

    /// Whether text has an order other than that of its bytes.
    #[inline]
    pub fn reorders(self) -> bool {
        !self.order().is_plain()
    }

    /// Just what it takes to tell whether two texts are equal.
    pub fn equality(self) -> Collation {
        if self.is_deterministic() { Collation::PLAIN } else { self.order() }
    }

    /// Just its letters and its equality.
    pub fn without_order(self) -> Result<Collation> {
        match self.entry().map(|entry| &entry.identity.rules) {
            Some(rules) if !rules.is_nondeterministic => Collation::new(Rules { order: None, ..rules.clone() }),
            _ => Ok(self),
        }
    }

    /// That of a record's field. A record whose fields are not known has one collation for them all.
    #[inline]
    pub fn of_field(self, position: usize) -> Collation {
        match self.entry().map(|entry| &entry.identity.fields[..]) {
            None | Some([]) => self,
            Some(fields) => fields.get(position).copied().unwrap_or_default(),
        }
    }

    /// Orders two texts, as their keys do.
    #[inline]
    pub fn compare(self, a: &[u8], b: &[u8]) -> Result<Ordering> {
        let Some(entry @ Entry { collator: Some(collator), identity, .. }) = self.entry() else { return Ok(a.cmp(b)) };
        if let Some(order) = entry.table().and_then(|table| table.compare(a, b)) {
            return Ok(order);
        }
        spend_if_large(KEY_COST * a.len().min(b.len()))?;
        let order = collator.compare(as_text(a), as_text(b));
        Ok(if identity.rules.is_nondeterministic { order } else { order.then_with(|| a.cmp(b)) })
    }

    /// Appends the locale's sort key for a text, and a zero byte, which no such key holds. If the collation is
    /// deterministic, the text and another zero follow.
    pub(crate) fn write_key(self, text: &[u8], out: &mut Vec<u8>) -> Result<()> {
        if let Some(entry @ Entry { collator: Some(collator), .. }) = self.entry() {
            if !entry.table().is_some_and(|table| table.write_key(text, out)) {
                spend_if_large(KEY_COST * text.len())?;
                let Ok(()) = collator.write_sort_key_to(as_text(text), out);
            }
            out.push(0);
        }
        if self.is_deterministic() {
            crate::key::write_terminated(text, out);
        }
        Ok(())
    }

    /// Appends as much of the start of a text's sort key as can be had at once, which may be nothing.
    #[inline]
    pub(crate) fn write_key_start(self, text: &[u8], out: &mut Vec<u8>) {
        self.entry().and_then(|entry| entry.table.get()?.as_ref()).inspect(|table| table.write_key_start(text, out));
    }

    /// Appends the start of a text's sort key that only its base letters decide. If a text's is no prefix of
    /// another's, no longer text that starts with it can be equal to that other, contractions aside.
    pub fn write_primary_key(self, text: &str, out: &mut Vec<u8>) -> Result<()> {
        const END_OF_LEVEL: u8 = 1;
        let start = out.len();
        self.write_key(text.as_bytes(), out)?;
        let length = out[start..].iter().take_while(|byte| **byte > END_OF_LEVEL).count();
        out.truncate(start + length);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ordered_by(locale: &str) -> Collation {
        let order = Some(IcuLocale::parse(locale));
        Collation::new(Rules { order, ..Rules::default() }).unwrap()
    }

    /// Indexes hold these keys. If this fails after an update, change `COLLATOR_VERSION` along with the digest.
    #[test]
    fn keys_are_those_of_this_version() {
        use std::hash::Hasher;
        #[allow(deprecated, reason = "its output is specified, which that of its successor is not")]
        let mut digest = std::hash::SipHasher::new();
        let mut add = |collation: Collation, characters: &mut dyn Iterator<Item = char>| {
            let mut key = Vec::new();
            collation.write_key(characters.collect::<String>().as_bytes(), &mut key).unwrap();
            digest.write(&key);
        };
        add(ordered_by("und"), &mut ('\u{1}'..='\u{1ffff}'));
        let is_built = |locale: &&&str| !locale.contains('-') && IcuLocale::parse(locale).collator().is_ok();
        for locale in icu_locales().iter().filter(is_built) {
            add(ordered_by(locale), &mut ('\u{1}'..='\u{6ff}').chain(('\u{700}'..='\u{9fff}').step_by(37)));
        }
        assert_eq!((COLLATOR_VERSION, digest.finish()), ("2.4", 10_935_815_959_637_895_465));
    }

    #[test]
    fn keys_agree_with_comparisons() {
        let alphabet: Vec<char> = "aAáäÅbcChH -_09ßsS\u{301}\u{200b}\u{1}\u{fffe}ıİяЖか漢😀".chars().collect();
        let mut rng = fastrand::Rng::with_seed(7);
        let mut text = || (0..rng.usize(0..5)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect::<String>();
        let options = ["ka-shifted", "ka-shifted-ks-level4", "kn", "kf-upper", "kb", "kc-ks-level1", "ks-identic"];
        let locales = ["en", "sv", "cs", "da", "ja", "ru", "th", "tr", "zh", "lt", "de-u-co-phonebk"].map(String::from);
        for locale in locales.into_iter().chain(options.map(|option| format!("und-u-{option}"))) {
            for is_nondeterministic in [false, true] {
                let order = Some(IcuLocale::parse(&locale));
                let collation = Collation::new(Rules { order, is_nondeterministic, ..Rules::default() }).unwrap();
                for _ in 0..3000 {
                    let (a, b) = (text(), text());
                    let [this, that] = [&a, &b].map(|text| {
                        let mut key = Vec::new();
                        collation.write_key(text.as_bytes(), &mut key).unwrap();
                        assert_eq!(key.iter().filter(|byte| **byte == 0).count(), 2 - usize::from(is_nondeterministic));
                        key
                    });
                    let compared = collation.compare(a.as_bytes(), b.as_bytes()).unwrap();
                    assert_eq!(this.cmp(&that), compared, "{a:?} and {b:?} under {locale}");
                }
            }
        }
    }
}
