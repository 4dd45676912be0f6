//! Changes of case under the collations whose [`Letters`] are not the plain ones.

use cottle_types::interrupt::spend_if_large;
use cottle_types::{Letters, Result};
use icu_casemap::CaseMapper;
use icu_locale_core::LanguageIdentifier;
use unicode_segmentation::UnicodeSegmentation;

use super::case::Case;

/// Mapping a byte takes about this many times as long as copying it.
const COST: usize = 8;

fn is_turkic(letters: Letters) -> bool {
    matches!(letters, Letters::Icu(language) if matches!(language.as_str(), "tr" | "az")) || letters == Letters::Turkic
}

/// Whether ASCII is cased as under the plain rules.
pub(super) fn keeps_ascii(case: Case, letters: Letters) -> bool {
    let breaks_words_by_icu = case == Case::Title && matches!(letters, Letters::Icu(_));
    !is_turkic(letters) && !breaks_words_by_icu
}

/// Appends the text in that case.
pub(super) fn write(text: &str, case: Case, letters: Letters, out: &mut Vec<u8>) -> Result<()> {
    spend_if_large(COST * text.len())?;
    match letters {
        Letters::Icu(language) => write_fully(text, case, letters, &language.into(), out),
        Letters::Full => write_fully(text, case, letters, &LanguageIdentifier::UNKNOWN, out),
        Letters::Simple | Letters::Turkic | Letters::Ascii | Letters::BuiltIn => write_singly(text, case, letters, out),
    }
    Ok(())
}

/// Maps one character to one.
fn write_singly(text: &str, case: Case, letters: Letters, out: &mut Vec<u8>) {
    let (mapper, mut in_word) = (CaseMapper::new(), false);
    for c in text.chars() {
        let is_letter = c.is_ascii_alphanumeric() || (letters != Letters::Ascii && c.is_alphabetic());
        let was_in_word = std::mem::replace(&mut in_word, is_letter);
        let is_upper = case == Case::Upper || (case == Case::Title && !was_in_word);
        let mapped = match (letters, c, is_upper) {
            (Letters::Ascii, ..) if !c.is_ascii() => c,
            (Letters::Turkic, 'i', true) => 'İ',
            (Letters::Turkic, 'I', false) => 'ı',
            (Letters::BuiltIn, ..) if case == Case::Folded => mapper.simple_fold(c),
            (.., true) => mapper.simple_uppercase(c),
            (.., false) => mapper.simple_lowercase(c),
        };
        out.extend_from_slice(mapped.encode_utf8(&mut [0; 4]).as_bytes());
    }
}

/// Maps by Unicode's full rules, under which a character may become several, and depend on its neighbours.
fn write_fully(text: &str, case: Case, letters: Letters, language: &LanguageIdentifier, out: &mut Vec<u8>) {
    let mapper = CaseMapper::new();
    let mut push = |mapped: &str| out.extend_from_slice(mapped.as_bytes());
    let title = |word| mapper.titlecase_segment_with_only_case_data_to_string(word, language, Default::default());
    match case {
        Case::Lower => push(&mapper.lowercase_to_string(text, language)),
        Case::Upper => push(&mapper.uppercase_to_string(text, language)),
        Case::Folded if is_turkic(letters) => push(&mapper.fold_turkic_string(text)),
        Case::Folded => push(&mapper.fold_string(text)),
        Case::Title => {
            let words: &mut dyn Iterator<Item = &str> = match letters {
                Letters::Full => &mut text.split_inclusive(|c: char| !c.is_alphanumeric()),
                _ => &mut text.split_word_bounds(),
            };
            for word in words {
                // A word that starts with a digit has no capital.
                match word.chars().find(|c| c.is_alphanumeric()) {
                    Some(first) if first.is_numeric() => push(&mapper.lowercase_to_string(word, language)),
                    _ => push(&title(word)),
                }
            }
        }
    }
}
