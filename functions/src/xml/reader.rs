//! Checks that a text is well formed, and reports its parts.
//!
//! `xmlparser` finds the tokens. What it leaves to its caller is done here: tags must match, attributes must differ, and
//! references must be to characters or to entities that are themselves well formed. Prefixes need not be declared.

use std::fmt::Display;
use std::rc::Rc;

use cottle_types::interrupt::{STEP, descend, spend};
use cottle_types::{Error, Result, SqlState, error};
use hashbrown::HashSet;
use xmlparser::{ElementEnd, Stream, StreamError, Token, Tokenizer, XmlCharExt};

use super::declaration::Declaration;
use super::doctype::{Doctype, Entity};

/// How deeply elements may nest. PostgreSQL reads no deeper document, so it can load whatever is stored here.
const MAX_DEPTH: usize = 256;
/// How deeply entities may refer to each other. It also ends those that refer to themselves.
const MAX_ENTITY_DEPTH: usize = 40;
/// Entities may add this many bytes to a text, and [`EXPANSION_FACTOR`] times its own length.
const FREE_EXPANSION: usize = 1_000_000;
const EXPANSION_FACTOR: usize = 5;
/// What each reference counts for besides its text, so that empty entities are bounded too.
const REFERENCE_COST: usize = 20;

const PREDEFINED: [(&str, char); 5] = [("lt", '<'), ("gt", '>'), ("amp", '&'), ("quot", '"'), ("apos", '\'')];

/// What a text must be to count as well formed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Grammar {
    /// One element, perhaps with a type, comments and instructions.
    Document,
    /// Whatever an element may hold, or a document.
    Content,
}

impl Grammar {
    pub fn of(is_document: bool) -> Grammar {
        if is_document { Grammar::Document } else { Grammar::Content }
    }
}

/// A part of a value. Entities are replaced by their own parts.
pub(super) enum Event<'a> {
    Doctype(&'a str),
    /// An element's name. Its attributes follow.
    Open(&'a str),
    /// A name, and a value with no references left in it.
    Attribute(&'a str, &'a str),
    Close,
    /// Text as it was written.
    Text(&'a str),
    /// A character that was written as a reference.
    Character(char),
    /// A CDATA section or a comment, with its brackets.
    Cdata(&'a str),
    Comment(&'a str),
    /// A processing instruction's target and data.
    Instruction(&'a str, &'a str),
}

/// The error for a text that is not well formed. [`read`] changes it to that for a document where one was asked for.
pub(super) fn malformed(detail: impl Display) -> Error {
    error!(INVALID_XML_CONTENT, "invalid XML content").with_detail(detail.to_string())
}

/// Makes the tokenizer's errors ours.
pub(super) trait Scanned<T> {
    fn scanned(self) -> Result<T>;
}

impl<T> Scanned<T> for std::result::Result<T, StreamError> {
    fn scanned(self) -> Result<T> {
        self.map_err(malformed)
    }
}

/// Steps over what is optional, and says whether it was there.
pub(super) trait Scan {
    fn eat(&mut self, text: &str) -> bool;
    fn spaces(&mut self) -> bool;
}

impl Scan for Stream<'_> {
    fn eat(&mut self, text: &str) -> bool {
        self.starts_with(text.as_bytes()).then(|| self.advance(text.len())).is_some()
    }

    fn spaces(&mut self) -> bool {
        self.starts_with_space().then(|| self.skip_spaces()).is_some()
    }
}

pub(super) fn is_space(character: char) -> bool {
    matches!(character, ' ' | '\t' | '\n' | '\r')
}

pub(super) fn is_name(text: &str) -> bool {
    text.starts_with(|first: char| first.is_xml_name_start()) && text.chars().all(|c| c.is_xml_name())
}

/// `&#10;` or `&name;`
pub(super) enum Reference<'a> {
    Character(char),
    Entity(&'a str),
}

impl<'a> Reference<'a> {
    /// Reads what follows an ampersand, and gives the rest too.
    pub fn read(text: &'a str) -> Result<(Self, &'a str)> {
        spend(STEP)?;
        let character = |digits: &str, radix| {
            let code = u32::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))?;
            char::from_u32(code).filter(XmlCharExt::is_xml_char).map(Reference::Character)
        };
        let found = text.split_once(';').and_then(|(body, rest)| {
            let reference = match (body.strip_prefix("#x"), body.strip_prefix('#')) {
                (Some(digits), _) => character(digits, 16),
                (None, Some(digits)) => character(digits, 10),
                (None, None) => is_name(body).then_some(Reference::Entity(body)),
            };
            Some((reference?, rest))
        });
        found.ok_or_else(|| malformed("\"&\" starts no valid reference"))
    }
}

/// Checks a processing instruction, given with its brackets, and splits it into its target and its data.
pub(super) fn instruction(text: &str) -> Result<(&str, &str)> {
    let inside = text.strip_prefix("<?").and_then(|rest| rest.strip_suffix("?>")).unwrap_or_default();
    let (target, data) = inside.split_once(is_space).unwrap_or((inside, ""));
    if !is_name(target) || target.eq_ignore_ascii_case("xml") {
        return Err(malformed("a processing instruction has an invalid target"));
    }
    Ok((target, data.trim_start_matches(is_space)))
}

/// Bounds the work that entities can cause.
pub(super) struct Expansions {
    bytes_left: usize,
    depth: usize,
}

impl Expansions {
    /// Counts an entity's text, which is about to be read.
    pub fn enter(&mut self, text: &str) -> Result<()> {
        descend()?;
        self.depth += 1;
        if self.depth > MAX_ENTITY_DEPTH {
            return Err(malformed("entities refer to themselves, or nest too deeply"));
        }
        let left = self.bytes_left.checked_sub(text.len() + REFERENCE_COST);
        self.bytes_left = left.ok_or_else(|| malformed("entities expand to too much text"))?;
        Ok(())
    }

    pub fn leave(&mut self) {
        self.depth -= 1;
    }
}

/// What a reference turns out to stand for.
enum Referent {
    Character(char),
    Text(Rc<str>),
    External,
    /// An entity that may have been declared where nothing is read.
    Unknown,
}

struct Reader<'v> {
    visit: &'v mut dyn FnMut(Event<'_>) -> Result<()>,
    grammar: Grammar,
    doctype: Doctype,
    is_standalone: bool,
    expansions: Expansions,
    /// The number of elements that are open.
    depth: usize,
    has_root: bool,
}

impl Reader<'_> {
    fn is_outside_root(&self) -> bool {
        self.grammar == Grammar::Document && self.depth == 0
    }

    /// Reads a value's text after its declaration.
    fn body(&mut self, text: &str) -> Result<()> {
        let mut rest = text;
        if let Some(start) = doctype_start(text)? {
            self.grammar = Grammar::Document;
            self.nodes(&text[..start])?;
            let mut stream = Stream::from_substr(text, start + "<!DOCTYPE".len()..text.len());
            self.doctype = Doctype::read(&mut stream, &mut self.expansions)?;
            (self.visit)(Event::Doctype(&self.doctype.text))?;
            rest = &text[stream.pos()..];
        }
        self.nodes(rest)?;
        if self.grammar == Grammar::Document && !self.has_root {
            return Err(malformed("the document has no element"));
        }
        Ok(())
    }

    /// Reads a text that must close every element that it opens, and no other.
    fn nodes(&mut self, text: &str) -> Result<()> {
        let (mut open, mut attributes, mut value) = (Vec::new(), HashSet::new(), String::new());
        for token in Tokenizer::from_fragment(text, 0..text.len()) {
            let token = token.map_err(malformed)?;
            let written = token.span().as_str();
            spend(STEP + written.len())?;
            match token {
                Token::ElementStart { .. } => {
                    open.push(&written[1..]);
                    if !attributes.is_empty() {
                        attributes = HashSet::new();
                    }
                    self.open(&written[1..])?;
                }
                Token::Attribute { value: given, .. } => {
                    let name = written.split(|c| c == '=' || is_space(c)).next().unwrap_or_default();
                    if !attributes.insert(name) {
                        return Err(malformed(format!("attribute \"{name}\" is given twice")));
                    }
                    value.clear();
                    self.attribute_value(given.as_str(), &mut value)?;
                    (self.visit)(Event::Attribute(name, &value))?;
                }
                Token::ElementEnd { end: ElementEnd::Open, .. } => {}
                Token::ElementEnd { end, .. } => {
                    let name = written.trim_matches(|c| "</>".contains(c) || is_space(c));
                    if open.pop().is_none_or(|opened| end != ElementEnd::Empty && opened != name) {
                        return Err(malformed(format!("the end tag of \"{name}\" matches no start tag")));
                    }
                    self.depth -= 1;
                    (self.visit)(Event::Close)?;
                }
                Token::Comment { .. } => (self.visit)(Event::Comment(written))?,
                Token::ProcessingInstruction { .. } => {
                    let (target, data) = instruction(written)?;
                    (self.visit)(Event::Instruction(target, data))?;
                }
                Token::Text { .. } if self.is_outside_root() && written.chars().all(is_space) => {}
                _ if self.is_outside_root() => return Err(malformed("there is text outside the document's element")),
                Token::Text { .. } => self.text(written)?,
                Token::Cdata { .. } => (self.visit)(Event::Cdata(written))?,
                _ => return Err(malformed("a declaration is out of place")),
            }
        }
        open.pop().map_or(Ok(()), |name| Err(malformed(format!("element \"{name}\" is not closed"))))
    }

    fn open(&mut self, name: &str) -> Result<()> {
        if self.is_outside_root() && std::mem::replace(&mut self.has_root, true) {
            return Err(malformed("a document has only one element at its top"));
        }
        self.depth += 1;
        // Content counts as though it stood in an element.
        if self.depth + usize::from(self.grammar == Grammar::Content) > MAX_DEPTH {
            return Err(malformed("elements nest too deeply"));
        }
        (self.visit)(Event::Open(name))
    }

    /// Reads the reference after an ampersand, and steps over it.
    fn referent(&self, rest: &mut &str) -> Result<Referent> {
        let reference;
        (reference, *rest) = Reference::read(rest)?;
        let name = match reference {
            Reference::Character(character) => return Ok(Referent::Character(character)),
            Reference::Entity(name) => name,
        };
        if let Some(&(_, character)) = PREDEFINED.iter().find(|(known, _)| *known == name) {
            return Ok(Referent::Character(character));
        }
        match self.doctype.entities.get(name) {
            Some(Entity::Internal(text)) => Ok(Referent::Text(text.clone())),
            Some(Entity::External) => Ok(Referent::External),
            Some(Entity::Unparsed) => Err(malformed(format!("entity \"{name}\" is not XML"))),
            None if self.doctype.is_partial && !self.is_standalone => Ok(Referent::Unknown),
            None => Err(malformed(format!("entity \"{name}\" is not defined"))),
        }
    }

    fn text(&mut self, mut rest: &str) -> Result<()> {
        while let Some((plain, tail)) = rest.split_once('&') {
            (self.visit)(Event::Text(plain))?;
            rest = tail;
            match self.referent(&mut rest)? {
                Referent::Character(character) => (self.visit)(Event::Character(character))?,
                Referent::Text(text) => {
                    self.expansions.enter(&text)?;
                    self.nodes(&text)?;
                    self.expansions.leave();
                }
                Referent::External | Referent::Unknown => {}
            }
        }
        (self.visit)(Event::Text(rest))
    }

    /// Appends an attribute's value, in which each line break or tab that is written as such means a space.
    fn attribute_value(&mut self, mut rest: &str, out: &mut String) -> Result<()> {
        if rest.contains('<') {
            return Err(malformed("an attribute's value contains \"<\""));
        }
        let push_plain = |plain: &str, out: &mut String| {
            out.extend(plain.split("\r\n").enumerate().flat_map(|(index, line)| {
                (index > 0).then_some(' ').into_iter().chain(line.chars().map(|c| if is_space(c) { ' ' } else { c }))
            }))
        };
        while let Some((plain, tail)) = rest.split_once('&') {
            push_plain(plain, out);
            rest = tail;
            match self.referent(&mut rest)? {
                Referent::Character(character) => out.push(character),
                Referent::Text(text) => {
                    self.expansions.enter(&text)?;
                    self.attribute_value(&text, out)?;
                    self.expansions.leave();
                }
                Referent::External => return Err(malformed("an attribute refers to an external entity")),
                Referent::Unknown => {}
            }
        }
        push_plain(rest, out);
        Ok(())
    }
}

/// Where `<!DOCTYPE` stands, if only white space, comments and instructions come before it.
fn doctype_start(text: &str) -> Result<Option<usize>> {
    let mut rest = text;
    loop {
        spend(STEP)?;
        rest = rest.trim_start_matches(is_space);
        let skip = |(opening, closing)| Some(rest.strip_prefix::<&str>(opening)?.split_once::<&str>(closing)?.1);
        match [("<!--", "-->"), ("<?", "?>")].into_iter().find_map(skip) {
            Some(after) => rest = after,
            None => return Ok(rest.starts_with("<!DOCTYPE").then_some(text.len() - rest.len())),
        }
    }
}

/// Visits the parts of a text, and gives the grammar by which it was read: content that has a type is a document.
pub(super) fn read(text: &str, grammar: Grammar, visit: &mut dyn FnMut(Event<'_>) -> Result<()>) -> Result<Grammar> {
    let is_document = grammar == Grammar::Document;
    let text = text.strip_prefix('\u{feff}').filter(|_| is_document).unwrap_or(text);
    let declared = Declaration::read(text).ok_or_else(|| malformed("the XML declaration is invalid"));
    let outcome = declared.and_then(|(declaration, body)| {
        let mut reader = Reader {
            visit,
            grammar,
            doctype: Doctype::default(),
            is_standalone: declaration.standalone == Some(true),
            expansions: Expansions { bytes_left: FREE_EXPANSION + EXPANSION_FACTOR * text.len(), depth: 0 },
            depth: 0,
            has_root: false,
        };
        reader.body(body)?;
        if reader.grammar == Grammar::Document && !declaration.has_known_version() {
            return Err(malformed("the document's version of XML is unknown"));
        }
        Ok(reader.grammar)
    });
    outcome.map_err(|mut error| {
        if is_document && error.state == SqlState::INVALID_XML_CONTENT {
            error.state = SqlState::INVALID_XML_DOCUMENT;
            error.message = "invalid XML document".into();
        }
        error
    })
}

/// Fails unless the text is well formed.
pub(super) fn check(text: &str, grammar: Grammar) -> Result<()> {
    read(text, grammar, &mut |_| Ok(())).map(drop)
}
