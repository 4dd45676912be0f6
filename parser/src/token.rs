//! Turns lexemes into `sqlparser`'s tokens, as its own tokenizer would give them but for two things: names are folded
//! and cut as PostgreSQL has them, and blanks and comments are left out.

use std::sync::LazyLock;

use cottle_types::{Error, Result};
use hashbrown::HashMap;
use sqlparser::ast::DollarQuotedString;
use sqlparser::keywords::{ALL_KEYWORDS, ALL_KEYWORDS_INDEX, Keyword};
use sqlparser::tokenizer::{Token, Word};

use crate::lexer::Kind;
use crate::literal::{fold_identifier, literal_text, quoted_name};

/// The `..` of PL/pgSQL's loops, for which `sqlparser` has no token.
const RANGE: &str = "..";

/// By their lower case.
static KEYWORDS: LazyLock<HashMap<String, Keyword>> = LazyLock::new(|| {
    ALL_KEYWORDS.iter().map(|word| word.to_ascii_lowercase()).zip(ALL_KEYWORDS_INDEX.iter().copied()).collect()
});

/// Makes both directions of the table of symbols that have tokens of their own.
macro_rules! symbols {
    (punctuation { $($mark:literal => $mark_token:ident,)* } operators { $($sign:literal => $sign_token:ident,)* }) => {
        fn named_symbol(source: &str) -> Option<Token> {
            match source {
                $($mark => Some(Token::$mark_token),)*
                $($sign => Some(Token::$sign_token),)*
                "!=" => Some(Token::Neq),
                _ => None,
            }
        }

        /// The text of a symbol that has a token of its own. `!=` reads as `<>`.
        #[inline]
        pub(crate) fn symbol_text(token: &Token) -> Option<&'static str> {
            match token {
                $(Token::$mark_token => Some($mark),)*
                $(Token::$sign_token => Some($sign),)*
                _ => None,
            }
        }

        /// Whether an operator may have this symbol as its name.
        #[inline]
        pub(crate) fn is_operator(token: &Token) -> bool {
            match token {
                $(Token::$sign_token => true,)*
                Token::CustomBinaryOperator(symbol) => symbol != RANGE,
                _ => false,
            }
        }
    };
}

symbols! {
    punctuation {
        "," => Comma, "(" => LParen, ")" => RParen, "." => Period, ":" => Colon, "::" => DoubleColon,
        ":=" => Assignment, ";" => SemiColon, "\\" => Backslash, "[" => LBracket, "]" => RBracket, "{" => LBrace,
        "}" => RBrace, "=>" => RArrow,
    }
    operators {
        "=" => Eq, "<>" => Neq, "<" => Lt, ">" => Gt, "<=" => LtEq, ">=" => GtEq, "+" => Plus, "-" => Minus,
        "*" => Mul, "/" => Div, "%" => Mod, "^" => Caret, "==" => DoubleEq, "<=>" => Spaceship, "&" => Ampersand,
        "#" => Sharp, "##" => DoubleSharp, "!" => ExclamationMark, "!!" => DoubleExclamationMark, "~" => Tilde,
        "~*" => TildeAsterisk, "!~" => ExclamationMarkTilde, "!~*" => ExclamationMarkTildeAsterisk,
        "~~" => DoubleTilde, "~~*" => DoubleTildeAsterisk, "!~~" => ExclamationMarkDoubleTilde,
        "!~~*" => ExclamationMarkDoubleTildeAsterisk, "@" => AtSign, "^@" => CaretAt, "<<" => ShiftLeft,
        ">>" => ShiftRight, "&&" => Overlap, "->" => Arrow, "->>" => LongArrow, "#>" => HashArrow,
        "#>>" => HashLongArrow, "@>" => AtArrow, "<@" => ArrowAt, "#-" => HashMinus, "@?" => AtQuestion, "@@" => AtAt,
        "?" => Question, "?&" => QuestionAnd, "@-@" => AtDashAt, "?-" => QuestionMarkDash, "?#" => QuestionMarkSharp,
        "&<" => AmpersandLeftAngleBracket, "&>" => AmpersandRightAngleBracket, "<->" => TwoWayArrow,
        "<^" => LeftAngleBracketCaret, ">^" => RightAngleBracketCaret, "~=" => TildeEqual, "|" => Pipe,
        "||" => StringConcat, "?|" => QuestionPipe, "|/" => PGSquareRoot, "||/" => PGCubeRoot,
        "&<|" => AmpersandLeftAngleBracketVerticalBar, "|&>" => VerticalBarAmpersandRightAngleBracket,
        "?-|" => QuestionMarkDashVerticalBar, "?||" => QuestionMarkDoubleVerticalBar, "<<|" => ShiftLeftVerticalBar,
        "|>>" => VerticalBarShiftRight,
    }
}

/// The token for a lexeme of this kind, whose text is `source`.
pub(crate) fn token(kind: Kind, source: &str) -> Result<Token> {
    let decoded = |source| literal_text(source).map(|text| text.into_owned());
    Ok(match kind {
        Kind::Word => {
            let value = fold_identifier(source);
            let keyword = KEYWORDS.get(&value).copied().unwrap_or(Keyword::NoKeyword);
            Token::Word(Word { value, quote_style: None, keyword })
        }
        Kind::QuotedName | Kind::UnicodeName => {
            Token::Word(Word { value: quoted_name(source)?, quote_style: Some('"'), keyword: Keyword::NoKeyword })
        }
        Kind::Integer | Kind::Decimal => Token::Number(source.into(), false),
        Kind::String => Token::SingleQuotedString(decoded(source)?),
        Kind::EscapeString => Token::EscapedStringLiteral(decoded(source)?),
        Kind::UnicodeString => Token::UnicodeStringLiteral(decoded(source)?),
        Kind::DollarString => {
            let tag = source.split('$').nth(1).filter(|tag| !tag.is_empty()).map(String::from);
            Token::DollarQuotedString(DollarQuotedString { value: decoded(source)?, tag })
        }
        Kind::BitString if source.starts_with(['b', 'B']) => {
            Token::SingleQuotedByteStringLiteral(decoded(&source[1..])?)
        }
        Kind::BitString => Token::HexStringLiteral(decoded(&source[1..])?),
        Kind::Parameter => Token::Placeholder(source.into()),
        Kind::Operator | Kind::Punctuation => named_symbol(source).unwrap_or_else(|| match source.as_bytes() {
            [mark] if kind == Kind::Punctuation => Token::Char(char::from(*mark)),
            _ => Token::CustomBinaryOperator(source.into()),
        }),
        Kind::Invalid(complaint) => return Err(near(complaint, source)),
    })
}

/// What a character string of any form says.
#[inline]
pub(crate) fn string_value(token: &Token) -> Option<&str> {
    match token {
        Token::SingleQuotedString(value)
        | Token::EscapedStringLiteral(value)
        | Token::UnicodeStringLiteral(value)
        | Token::DollarQuotedString(DollarQuotedString { value, .. }) => Some(value),
        _ => None,
    }
}

/// A syntax error that quotes the text at fault.
pub(crate) fn near(complaint: &str, source: &str) -> Error {
    Error::syntax(format!("{complaint} at or near \"{}\"", &source[..source.floor_char_boundary(200)]))
}
