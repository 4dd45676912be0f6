//! `<!DOCTYPE ...>`, which is read for its syntax and its entities. No document is validated against it, and nothing
//! that it names outside itself is ever fetched.

use std::rc::Rc;

use cottle_types::Result;
use cottle_types::interrupt::{STEP, descend, spend};
use hashbrown::HashMap;
use xmlparser::{Stream, XmlCharExt};

use super::reader::{Expansions, Reference, Scan, Scanned, instruction, malformed};

const ATTRIBUTE_TYPES: [&str; 8] = ["CDATA", "ID", "IDREF", "IDREFS", "ENTITY", "ENTITIES", "NMTOKEN", "NMTOKENS"];

/// What a reference to an entity stands for.
#[derive(Clone)]
pub(super) enum Entity {
    Internal(Rc<str>),
    /// A file or a URL, which counts as empty.
    External,
    /// Data that is not XML, to which no reference may be made.
    Unparsed,
}

/// What a document's type declares.
#[derive(Default)]
pub(super) struct Doctype {
    pub entities: HashMap<String, Entity>,
    parameters: HashMap<String, Entity>,
    /// Whether it refers to declarations that were not read, so that an unknown entity may be among them.
    pub is_partial: bool,
    /// Its text, with a line for each declaration.
    pub text: String,
}

fn quoted(text: &str) -> String {
    if text.contains('"') { format!("'{text}'") } else { format!("\"{text}\"") }
}

fn literal<'a>(stream: &mut Stream<'a>) -> Result<&'a str> {
    let quote = stream.consume_quote().scanned()?;
    let text = stream.consume_chars(|_, c| c != char::from(quote)).scanned()?;
    stream.consume_byte(quote).scanned()?;
    Ok(text.as_str())
}

/// Reads `SYSTEM "..."` or `PUBLIC "..." "..."` if one comes next, and gives its text. Only a notation may have a public
/// name alone.
fn external_id(stream: &mut Stream<'_>, is_notation: bool) -> Result<Option<String>> {
    let Some(keyword) = ["SYSTEM", "PUBLIC"].into_iter().find(|keyword| stream.eat(keyword)) else { return Ok(None) };
    stream.consume_spaces().scanned()?;
    let first = literal(stream)?;
    let text = format!("{keyword} {}", quoted(first));
    if keyword == "SYSTEM" {
        return Ok(Some(text));
    }
    if !first.chars().all(|c| c.is_ascii_alphanumeric() || " \r\n-'()+,./:=?;!*#@$_%".contains(c)) {
        return Err(malformed("a public identifier has an invalid character"));
    }
    let is_spaced = stream.spaces();
    if is_notation && stream.starts_with(b">") {
        return Ok(Some(text));
    } else if !is_spaced {
        return Err(malformed("a system identifier must follow a public one"));
    }
    Ok(Some(format!("{text} {}", quoted(literal(stream)?))))
}

/// A name or a group in an element's content model, with its repetition.
fn particle(stream: &mut Stream<'_>) -> Result<()> {
    descend()?;
    stream.skip_spaces();
    if stream.eat("(") {
        particle(stream)?;
        let separator = if stream.starts_with(b"|") { "|" } else { "," };
        while stream.eat(separator) {
            particle(stream)?;
        }
        stream.consume_byte(b')').scanned()?;
    } else {
        _ = stream.consume_name().scanned()?;
    }
    _ = stream.eat("?") || stream.eat("*") || stream.eat("+");
    stream.skip_spaces();
    Ok(())
}

/// The rest of `(a | b | c)` after its opening parenthesis.
fn choices(stream: &mut Stream<'_>) -> Result<()> {
    loop {
        spend(STEP)?;
        stream.skip_spaces();
        if stream.consume_chars(|_, c| c.is_xml_name()).scanned()?.is_empty() {
            return Err(malformed("a name is missing from a list"));
        }
        stream.skip_spaces();
        if !stream.eat("|") {
            return stream.consume_byte(b')').scanned();
        }
    }
}

/// What follows `<!ELEMENT name `.
fn content_model(stream: &mut Stream<'_>) -> Result<()> {
    if stream.eat("EMPTY") || stream.eat("ANY") {
        return Ok(());
    }
    let mut mixed = *stream;
    mixed.consume_byte(b'(').scanned()?;
    mixed.skip_spaces();
    if !mixed.eat("#PCDATA") {
        return particle(stream);
    }
    mixed.skip_spaces();
    let names_elements = mixed.eat("|");
    if names_elements {
        choices(&mut mixed)?
    } else {
        mixed.consume_byte(b')').scanned()?
    }
    if !mixed.eat("*") && names_elements {
        return Err(malformed("mixed content must end in \")*\""));
    }
    *stream = mixed;
    Ok(())
}

/// What follows `<!ATTLIST name`.
fn attribute_list(stream: &mut Stream<'_>) -> Result<()> {
    while stream.spaces() && !stream.starts_with(b">") {
        spend(STEP)?;
        _ = stream.consume_name().scanned()?;
        stream.consume_spaces().scanned()?;
        if stream.eat("NOTATION") {
            stream.consume_spaces().scanned()?;
        }
        if stream.eat("(") {
            choices(stream)?;
        } else if !ATTRIBUTE_TYPES.contains(&stream.consume_name().scanned()?.as_str()) {
            return Err(malformed("an attribute has an unknown type"));
        }
        stream.consume_spaces().scanned()?;
        if stream.eat("#REQUIRED") || stream.eat("#IMPLIED") {
            continue;
        } else if stream.eat("#FIXED") {
            stream.consume_spaces().scanned()?;
        }
        let default = literal(stream)?;
        default.split('&').skip(1).try_for_each(|reference| Reference::read(reference).map(drop))?;
        if default.contains('<') {
            return Err(malformed("an attribute's default contains \"<\""));
        }
    }
    Ok(())
}

/// An entity's value, in which references to characters are replaced at once and those to entities are not.
fn replacement_text(mut rest: &str) -> Result<Rc<str>> {
    if rest.contains('%') {
        return Err(malformed("an entity's value refers to a parameter entity"));
    }
    let mut text = String::new();
    while let Some((plain, tail)) = rest.split_once('&') {
        text.push_str(plain);
        let reference;
        (reference, rest) = Reference::read(tail)?;
        match reference {
            Reference::Character(character) => text.push(character),
            Reference::Entity(name) => text.extend(["&", name, ";"]),
        }
    }
    Ok((text + rest).into())
}

impl Doctype {
    /// Reads what follows `<!DOCTYPE`, up to and with its closing bracket.
    pub fn read(stream: &mut Stream<'_>, expansions: &mut Expansions) -> Result<Doctype> {
        stream.consume_spaces().scanned()?;
        let name = stream.consume_name().scanned()?;
        let mut doctype = Doctype { text: format!("<!DOCTYPE {name}"), ..Doctype::default() };
        stream.skip_spaces();
        if let Some(id) = external_id(stream, false)? {
            doctype.is_partial = true;
            doctype.text.extend([" ", &id]);
            stream.skip_spaces();
        }
        if stream.eat("[") {
            let head = std::mem::take(&mut doctype.text);
            doctype.declarations(stream, expansions)?;
            stream.consume_byte(b']').scanned()?;
            stream.skip_spaces();
            doctype.text = if doctype.text.is_empty() { head } else { format!("{head} [\n{}]", doctype.text) };
        }
        stream.consume_byte(b'>').scanned()?;
        doctype.text.push('>');
        Ok(doctype)
    }

    /// Reads declarations until a `]` or the end.
    fn declarations(&mut self, stream: &mut Stream<'_>, expansions: &mut Expansions) -> Result<()> {
        loop {
            descend()?;
            stream.skip_spaces();
            let start = stream.pos();
            if stream.at_end() || stream.starts_with(b"]") {
                return Ok(());
            } else if stream.eat("%") {
                let name = stream.consume_name().scanned()?;
                stream.consume_byte(b';').scanned()?;
                self.include(name.as_str(), expansions)?;
                continue;
            } else if stream.eat("<!--") {
                stream.skip_chars(|ahead, _| !ahead.starts_with(b"--")).scanned()?;
                stream.skip_string(b"-->").scanned()?;
            } else if stream.eat("<?") {
                stream.skip_chars(|ahead, _| !ahead.starts_with(b"?>")).scanned()?;
                stream.skip_string(b"?>").scanned()?;
                instruction(stream.slice_back(start).as_str())?;
            } else {
                self.declaration(stream)?;
            }
            self.text.extend([stream.slice_back(start).as_str(), "\n"]);
        }
    }

    /// Reads the declarations for which a parameter entity stands.
    fn include(&mut self, name: &str, expansions: &mut Expansions) -> Result<()> {
        let Some(Entity::Internal(text)) = self.parameters.get(name).cloned() else {
            self.is_partial = true;
            return Ok(());
        };
        let mut stream = Stream::from(&*text);
        expansions.enter(&text)?;
        self.declarations(&mut stream, expansions)?;
        expansions.leave();
        if stream.at_end() { Ok(()) } else { Err(malformed("a parameter entity holds more than declarations")) }
    }

    fn declaration(&mut self, stream: &mut Stream<'_>) -> Result<()> {
        stream.skip_string(b"<!").scanned()?;
        let keyword = stream.consume_name().scanned()?.as_str();
        stream.consume_spaces().scanned()?;
        let is_parameter = keyword == "ENTITY" && stream.eat("%");
        if is_parameter {
            stream.consume_spaces().scanned()?;
        }
        let name = stream.consume_name().scanned()?.as_str();
        if keyword != "ATTLIST" {
            stream.consume_spaces().scanned()?;
        }
        match keyword {
            "ATTLIST" => attribute_list(stream)?,
            "ELEMENT" => content_model(stream)?,
            "ENTITY" => self.entity(stream, name, is_parameter)?,
            "NOTATION" if external_id(stream, true)?.is_some() => {}
            _ => return Err(malformed(format!("invalid declaration of {keyword}"))),
        }
        stream.skip_spaces();
        stream.consume_byte(b'>').scanned()
    }

    /// Of two entities with one name, the first counts.
    fn entity(&mut self, stream: &mut Stream<'_>, name: &str, is_parameter: bool) -> Result<()> {
        let entity = if external_id(stream, false)?.is_none() {
            Entity::Internal(replacement_text(literal(stream)?)?)
        } else if !is_parameter && stream.spaces() && stream.eat("NDATA") {
            stream.consume_spaces().scanned()?;
            _ = stream.consume_name().scanned()?;
            Entity::Unparsed
        } else {
            Entity::External
        };
        let known = if is_parameter { &mut self.parameters } else { &mut self.entities };
        known.entry(name.into()).or_insert(entity);
        Ok(())
    }
}
