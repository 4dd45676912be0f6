//! Our lexer beside `sqlparser`'s tokenizer, which was written from the same manual by other people.

use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use crate::fold_identifier;
use crate::parser::tokenize;
use crate::source_map::SourceMap;

fn ours(text: &str) -> Option<Vec<TokenWithSpan>> {
    tokenize(text, &mut SourceMap::new(text)).ok()
}

/// With its names folded, and without blanks and comments.
fn theirs(text: &str) -> Option<Vec<TokenWithSpan>> {
    let mut tokens = Tokenizer::new(&PostgreSqlDialect {}, text).tokenize_with_location().ok()?;
    tokens.retain(|found| !matches!(found.token, Token::Whitespace(_)));
    for found in &mut tokens {
        if let Token::Word(word) = &mut found.token
            && word.quote_style.is_none()
        {
            word.value = fold_identifier(&word.value);
        }
    }
    Some(tokens)
}

fn assert_agree(text: &str) {
    let [ours, theirs] = [ours, theirs].map(|tokenize| tokenize(text).unwrap_or_default());
    for at in 0..ours.len().max(theirs.len()) {
        let described = |tokens: &[TokenWithSpan]| tokens.get(at).map(|found| (found.token.clone(), found.span));
        assert_eq!(described(&ours), described(&theirs), "in {text:?}");
    }
}

#[test]
fn both_give_the_same_tokens_and_spans_for_ordinary_statements() {
    include_str!("../../tests/server/fuzz_seeds.sql").lines().for_each(assert_agree);
}

#[test]
fn both_agree_on_any_two_lexemes_with_any_blank_between() {
    let lexemes = r#"Select naïve _a$1 "Q""é" 'it''s😀' '' E'a\n\'' U&'\0041' $$a'$$ $t$$$;$t$ B'01' X'1f' $12 0 1.5 .5 1e-3
        , ( ) [ ] { } ; : :: := . => = <> != < <= > >= + - * / % ^ || ~ ~* !~ !~* ~~ ~~* !~~ !~~* -> ->> #> #>> #- @> <@
        ? ?| ?& @? @@ && << >> & | # @ ^@ |/ ||/ <-> <=> &< <<| |>> ~= @-@ -|- <<= >>= ~>~"#;
    for first in lexemes.split_whitespace() {
        for second in lexemes.split_whitespace() {
            for blank in [" ", "\t", " /* a /* é */ */ ", "\r\n", " -- ü\n "] {
                let continues_string = first.ends_with('\'') && second.starts_with('\'') && blank.contains('\n');
                if !continues_string {
                    assert_agree(&[first, blank, second].concat());
                }
            }
        }
    }
}

#[test]
fn both_refuse_what_is_left_open() {
    for text in ["'a", "E'a\\'", "\"a", "/* a /* b */", "$a$ b $b$"] {
        assert!(ours(text).is_none() && theirs(text).is_none(), "{text}");
    }
}

/// These are why the server has a lexer of its own, besides the fingerprint's need for one that allocates nothing.
#[test]
fn where_they_differ_ours_follows_postgresql() {
    let cases = [
        ("'a'\n'b'", Some("'ab'")),
        ("U&\"d!0061\" UESCAPE '!'", Some("\"da\"")),
        ("a&>b", Some("a &> b")),
        ("1x", None),
    ];
    let shown = |tokens: Vec<TokenWithSpan>| tokens.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
    for (text, expected) in cases {
        assert_eq!(ours(text).map(shown).as_deref(), expected);
        assert_ne!(theirs(text).map(shown).as_deref(), expected);
    }
}
