//! The named classes of characters, which depend on the collation. They are in the syntax of the `regex` crates.

use cottle_types::Letters;
use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, Hir, HirKind};

/// The inside of a bracket for `[:name:]`.
pub(super) fn named(name: &str, letters: Letters) -> Option<&'static str> {
    let (is_ascii, is_icu) = (letters == Letters::Ascii, matches!(letters, Letters::Icu(_)));
    let has_all_digits = is_icu || letters == Letters::Full;
    let choose = |ascii, icu, full, simple| match letters {
        Letters::Ascii => ascii,
        Letters::Icu(_) => icu,
        Letters::Full => full,
        Letters::Simple | Letters::Turkic | Letters::BuiltIn => simple,
    };
    Some(match name {
        "alpha" => choose("a-zA-Z", r"\p{L}", r"\p{Alphabetic}", r"\p{Alphabetic}"),
        "alnum" => choose("a-zA-Z0-9", r"\p{L}\d", r"\p{Alphabetic}\d", r"\p{Alphabetic}0-9"),
        "word" => choose("a-zA-Z0-9_", r"\p{L}\d_", r"\p{Alphabetic}\d_", r"\p{Alphabetic}0-9_"),
        "upper" => choose("A-Z", r"\p{Lu}", r"\p{Uppercase}", r"\p{Uppercase}"),
        "lower" => choose("a-z", r"\p{Ll}", r"\p{Lowercase}", r"\p{Lowercase}"),
        "space" => choose(r"\t-\r ", r"\s\x1c-\x1f", r"\s", r"\s"),
        "punct" => choose("[:punct:]", r"\p{P}", r"\p{P}", r"\p{P}\p{S}"),
        "graph" => choose("!-~", r"[^\p{Z}\p{Cc}\p{Cf}\p{Cn}]", r"[^\s\p{Cc}\p{Cn}]", r"[^\s\p{Cc}]"),
        "print" if is_ascii => " -~",
        "print" if is_icu => r"[^\p{C}]",
        "print" => r"[^\p{Cc}]",
        "cntrl" => r"\p{Cc}",
        "digit" if has_all_digits => r"\d",
        "digit" => "0-9",
        "xdigit" => "0-9a-fA-F",
        "blank" => r" \t",
        "ascii" => r"\x00-\x7f",
        _ => return None,
    })
}

/// The class for `\d`, `\s` or `\w`, or with a capital for its opposite.
pub(super) fn escaped(letter: char, letters: Letters) -> String {
    let name = match letter.to_ascii_lowercase() {
        'd' => "digit",
        's' => "space",
        _ if letters == Letters::Simple => return format!("\\{letter}"),
        _ => "word",
    };
    format!("[{}{}]", if letter.is_uppercase() { "^" } else { "" }, named(name, letters).unwrap_or_default())
}

/// A class that ignores the case of ASCII's letters alone, whatever flags it comes under.
pub(super) fn ignoring_ascii_case(class: &str, flags: &str) -> Option<String> {
    let part = |flags: &str, first, last| {
        let mut members = match regex_syntax::parse(&[flags, class].concat()).ok()?.into_kind() {
            HirKind::Class(Class::Unicode(members)) => members,
            HirKind::Literal(literal) => {
                let only = std::str::from_utf8(&literal.0).ok()?.chars().next()?;
                ClassUnicode::new([ClassUnicodeRange::new(only, only)])
            }
            _ => return None,
        };
        members.intersect(&ClassUnicode::new([ClassUnicodeRange::new(first, last)]));
        Some(members)
    };
    let mut members = part(flags, '\0', '\x7f')?;
    members.union(&part(&[flags, "(?-i)"].concat(), '\u{80}', char::MAX)?);
    Some(format!("(?-i:{})", Hir::class(Class::Unicode(members))))
}
