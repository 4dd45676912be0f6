//! Damaged documents, which a file of SQL tests could not list.

use cottle_types::SqlState;

use super::indent::indented;
use super::reader::{Grammar, check};

const DOCUMENT: &str = r#"<?xml version="1.0" standalone="no"?><!DOCTYPE a PUBLIC "p" "s" [
    <!ELEMENT a (#PCDATA|b)*><!ELEMENT b (c?,(d|e)+)><!ATTLIST a n (x|y) "x"><!NOTATION g SYSTEM "g">
    <!ENTITY % p "<!--c-->">%p;<!ENTITY e "<b/>&#65;">]><a n="&lt;"><?p d?><![CDATA[x]]>&e;<!--c--><b> <c/></b></a>"#;

#[test]
fn a_damaged_document_is_refused_or_stays_well_formed_when_indented() {
    check(DOCUMENT, Grammar::Document).unwrap();
    for at in 0..DOCUMENT.len() {
        let (before, after) = DOCUMENT.split_at(at);
        for damage in ["", "é", "<", ">", "\"", "'", "&", "%", " ", "]"] {
            for rest in [after, &after[1..], ""] {
                let text = [before, damage, rest].concat();
                match check(&text, Grammar::Document) {
                    Ok(()) => {
                        let laid_out = indented(&text, Grammar::Document).unwrap();
                        assert!(check(&laid_out, Grammar::Document).is_ok(), "{text} became {laid_out}");
                    }
                    Err(error) => assert_eq!(error.state, SqlState::INVALID_XML_DOCUMENT, "{text}"),
                }
            }
        }
    }
}
