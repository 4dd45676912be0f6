//! XMLSERIALIZE's INDENT: a line for each node, except within an element that holds text, where white space matters.

use cottle_types::interrupt::descend;
use cottle_types::{Result, check_memory, check_size};

use super::declaration::Declaration;
use super::escape::{self, Place};
use super::reader::{self, Event, Grammar, is_space};

/// Deeper lines are indented no further.
const MAX_LEVELS: usize = 30;

enum Node {
    Element(Element),
    /// Text before it is escaped.
    Text(String),
    Cdata(String),
    /// A comment, an instruction or a type, as it is to be written.
    Markup(String),
}

#[derive(Default)]
struct Element {
    name: String,
    attributes: Vec<(String, String)>,
    children: Vec<Node>,
    /// Whether `xml:space` asks for its white space to be kept.
    preserves_space: bool,
    /// Whether it has had text, after which its white space is kept too.
    has_text: bool,
}

/// Builds the tree of a value, without the white space that only separates nodes.
#[derive(Default)]
struct Tree {
    current: Element,
    /// The elements around the current one. The first has no name, and holds the value's own nodes.
    ancestors: Vec<Element>,
    /// White space that what follows may yet show to be text.
    blanks: String,
}

impl Tree {
    fn push_text(&mut self, text: &str) {
        let text = std::mem::take(&mut self.blanks) + text;
        match self.current.children.last_mut() {
            _ if text.is_empty() => return,
            Some(Node::Text(earlier)) => earlier.push_str(&text),
            _ => self.current.children.push(Node::Text(text)),
        }
        self.current.has_text = true;
    }

    fn push(&mut self, node: Node) {
        self.blanks.clear();
        self.current.children.push(node);
    }

    fn visit(&mut self, event: Event<'_>) -> Result<()> {
        match event {
            Event::Open(name) => {
                self.blanks.clear();
                let element =
                    Element { name: name.into(), preserves_space: self.current.preserves_space, ..Element::default() };
                self.ancestors.push(std::mem::replace(&mut self.current, element));
            }
            Event::Attribute(name, value) => {
                if name == "xml:space" && matches!(value, "preserve" | "default") {
                    self.current.preserves_space = value == "preserve";
                }
                self.current.attributes.push((name.into(), value.into()));
            }
            Event::Close => {
                if self.current.children.is_empty() {
                    self.push_text("");
                }
                let element = std::mem::replace(&mut self.current, self.ancestors.pop().unwrap_or_default());
                self.push(Node::Element(element));
            }
            Event::Text(text) => {
                let text = text.replace("\r\n", "\n").replace('\r', "\n");
                match self.current.has_text || self.current.preserves_space || !text.chars().all(is_space) {
                    true => self.push_text(&text),
                    false => self.blanks.push_str(&text),
                }
            }
            Event::Character(character) => self.push_text(character.encode_utf8(&mut [0; 4])),
            Event::Cdata(text) => self.push(Node::Cdata(text.into())),
            Event::Doctype(text) | Event::Comment(text) => self.push(Node::Markup(text.into())),
            Event::Instruction(target, "") => self.push(Node::Markup(format!("<?{target}?>"))),
            Event::Instruction(target, data) => self.push(Node::Markup(format!("<?{target} {data}?>"))),
        }
        check_memory()
    }
}

struct Layout {
    out: String,
    /// How the values of attributes are escaped.
    attributes: Place,
}

impl Layout {
    fn new_line(&mut self, level: Option<usize>) {
        if let Some(level) = level {
            self.out.push('\n');
            self.out.extend(std::iter::repeat_n("  ", level.min(MAX_LEVELS)));
        }
    }

    /// `level` is `None` within an element that holds text.
    fn node(&mut self, node: &Node, level: Option<usize>) -> Result<()> {
        descend()?;
        match node {
            Node::Element(element) => self.element(element, level)?,
            Node::Text(text) => escape::write_text(text, Place::Text, &mut self.out)?,
            Node::Cdata(text) | Node::Markup(text) => self.out.push_str(text),
        }
        check_size(self.out.len())
    }

    fn element(&mut self, element: &Element, level: Option<usize>) -> Result<()> {
        self.out.extend(["<", &element.name]);
        let (namespaces, others): (Vec<_>, Vec<_>) =
            element.attributes.iter().partition(|(name, _)| name == "xmlns" || name.starts_with("xmlns:"));
        for (name, value) in namespaces.into_iter().chain(others) {
            self.out.extend([" ", name, "=\""]);
            escape::write_text(value, self.attributes, &mut self.out)?;
            self.out.push('"');
        }
        if element.children.is_empty() {
            self.out.push_str("/>");
            return Ok(());
        }
        self.out.push('>');
        let holds_text = element.children.iter().any(|child| matches!(child, Node::Text(_) | Node::Cdata(_)));
        let level = level.filter(|_| !holds_text);
        let inner = level.map(|level| level + 1);
        for child in &element.children {
            self.new_line(inner);
            self.node(child, inner)?;
        }
        self.new_line(level);
        self.out.extend(["</", &element.name, ">"]);
        Ok(())
    }
}

/// The text of a value, laid out in lines.
pub(super) fn indented(text: &str, asked: Grammar) -> Result<String> {
    let mut tree = Tree::default();
    let is_document = reader::read(text, asked, &mut |event| tree.visit(event))? == Grammar::Document;
    tree.push_text("");
    let attributes = if is_document { Place::Attribute } else { Place::AsciiAttribute };
    let mut layout = Layout { out: String::new(), attributes };
    let (declaration, _) = Declaration::split(text);
    if is_document && declaration.version.is_some() {
        layout.out = declaration.with_encoding();
    }
    for node in &tree.current.children {
        if !layout.out.is_empty() && !matches!(node, Node::Text(_) | Node::Cdata(_)) {
            layout.out.push('\n');
        }
        layout.node(node, Some(0))?;
    }
    // As in PostgreSQL, only content that turns out to be a document ends its last line.
    if is_document && asked == Grammar::Content {
        layout.out.push('\n');
    }
    Ok(layout.out)
}
