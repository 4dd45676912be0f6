//! Parses PostgreSQL's advanced regular expressions, and writes them in the syntax of the `regex` crates.

use std::fmt::Write;

use cottle_types::{Error, Letters, Result};

use super::classes;
use super::dialects::from_posix;

/// How a pattern is read and matched, as a function's flags and the pattern's own prefix set it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Options {
    pub ignore_case: bool,
    pub letters: Letters,
    /// `.` and negated brackets do not match a newline.
    line_bound: bool,
    /// `^` and `$` match at newlines.
    line_anchors: bool,
    expanded: bool,
    dialect: Dialect,
}

/// The syntax that a pattern is written in: PostgreSQL's own, one of POSIX's two, or plain text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Dialect {
    #[default]
    Advanced,
    Extended,
    Basic,
    Literal,
}

impl Options {
    /// Applies an option letter, and says whether it is one.
    pub fn apply(&mut self, letter: char) -> bool {
        match letter {
            'i' | 'c' => self.ignore_case = letter == 'i',
            'x' | 't' => self.expanded = letter == 'x',
            'm' | 'n' | 'p' | 'w' | 's' => {
                (self.line_bound, self.line_anchors) = ("mnp".contains(letter), "mnw".contains(letter))
            }
            'q' => self.dialect = Dialect::Literal,
            'b' => self.dialect = Dialect::Basic,
            'e' => self.dialect = Dialect::Extended,
            _ => return false,
        }
        true
    }

    /// In the syntax of the `regex` crates.
    pub fn flags(self) -> &'static str {
        ["(?s)", "", "(?si)", "(?i)"][2 * usize::from(self.ignore_case) + usize::from(self.line_bound)]
    }
}

/// A condition on a place in the text, which takes no character.
#[derive(Clone, Copy)]
pub(super) enum Constraint {
    TextStart,
    TextEnd,
    LineStart,
    LineEnd,
    WordStart,
    WordEnd,
    WordEdge,
    NoWordEdge,
}

/// Whether a part is greedy or lazy.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Preference {
    Longest,
    Shortest,
}

/// How often a quantifier repeats its operand. With no `most` there is no bound.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Count {
    pub least: u32,
    pub most: Option<u32>,
}

impl Count {
    pub const ONCE: Count = Count { least: 1, most: Some(1) };
}

/// The syntax tree of a pattern.
pub(super) enum Node {
    /// One character of a class, which is in the syntax of the `regex` crates.
    Character(String),
    Constraint(Constraint),
    Look {
        is_behind: bool,
        negated: bool,
        node: Box<Node>,
    },
    BackReference(usize),
    Capture(usize, Box<Node>),
    Sequence(Vec<Node>),
    Choice(Vec<Node>),
    Repeat(Box<Node>, Count, Option<Preference>),
}

/// A parsed pattern, with the number of its capturing groups and the options that hold for it.
pub(super) struct Expression {
    pub root: Node,
    pub groups: usize,
    pub options: Options,
    /// Taking as much as it can at each step may not give the match that POSIX wants.
    pub has_choices: bool,
}

impl Expression {
    /// For the `regex` crates, which have no back references and no look-around.
    pub fn translation(&self) -> Option<String> {
        let mut pattern = self.options.flags().to_owned();
        self.root.write(&mut pattern).map(|()| pattern)
    }
}

impl Node {
    fn write(&self, out: &mut String) -> Option<()> {
        match self {
            Node::Character(class) => *out += class,
            Node::Constraint(constraint) => {
                *out += [r"\A", r"\z", "(?m:^)", "(?m:$)", r"\<", r"\>", r"\b", r"\B"][*constraint as usize]
            }
            Node::Look { .. } | Node::BackReference(_) => return None,
            Node::Capture(_, node) => node.write_group("(", out)?,
            Node::Sequence(nodes) => nodes.iter().try_for_each(|node| match node {
                Node::Choice(_) => node.write_group("(?:", out),
                _ => node.write(out),
            })?,
            Node::Choice(nodes) => nodes.iter().enumerate().try_for_each(|(index, node)| {
                out.extend((index > 0).then_some('|'));
                node.write(out)
            })?,
            Node::Repeat(node, Count { least, most }, preference) => {
                match **node {
                    Node::Character(_) | Node::Capture(..) => node.write(out)?,
                    _ => node.write_group("(?:", out)?,
                }
                _ = write!(out, "{{{least},{}}}", most.map(|most| most.to_string()).unwrap_or_default());
                out.extend((*preference == Some(Preference::Shortest)).then_some('?'));
            }
        }
        Some(())
    }

    fn write_group(&self, opening: &str, out: &mut String) -> Option<()> {
        *out += opening;
        self.write(out).map(|()| out.push(')'))
    }
}

fn invalid(reason: &str) -> Error {
    cottle_types::error!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: {reason}")
}

/// The error for a pattern that is too large to compile. It ignores its argument, so that `map_err` can take it.
pub(super) fn too_complex<E>(_: E) -> Error {
    invalid("regular expression is too complex")
}

/// A recursive descent over a pattern in the advanced syntax.
#[derive(Default)]
struct Parser<'a> {
    rest: &'a str,
    options: Options,
    /// The class that is being read.
    class: String,
    /// The number of each open group, if it captures.
    open: Vec<Option<usize>>,
    in_look_around: bool,
    groups: usize,
    has_choices: bool,
}

/// What a backslash introduces.
enum Escape {
    Character(char),
    Class(String),
    Constraint(Constraint),
    BackReference(usize),
}

/// The character that a collating element such as `[.tab.]` stands for.
fn character_named(name: &str) -> Option<char> {
    const NAMES: &str = "NUL SOH STX ETX EOT ENQ ACK BEL,alert BS,backspace HT,tab LF,newline VT,vertical-tab \
        FF,form-feed CR,carriage-return SO SI DLE DC1 DC2 DC3 DC4 NAK SYN ETB CAN EM SUB ESC IS4,FS IS3,GS IS2,RS IS1,US \
        space exclamation-mark quotation-mark number-sign dollar-sign percent-sign ampersand apostrophe \
        left-parenthesis right-parenthesis asterisk plus-sign comma hyphen,hyphen-minus period,full-stop slash,solidus \
        zero one two three four five six seven eight nine colon semicolon less-than-sign equals-sign greater-than-sign \
        question-mark commercial-at left-square-bracket backslash,reverse-solidus right-square-bracket \
        circumflex,circumflex-accent underscore,low-line grave-accent left-brace,left-curly-bracket vertical-line \
        right-brace,right-curly-bracket tilde DEL";
    let mut named = ('\0'..='\x7f').filter(|c| !c.is_ascii_alphabetic()).zip(NAMES.split(' '));
    name.parse().ok().or_else(|| Some(named.find(|(_, names)| names.split(',').any(|known| known == name))?.0))
}

impl Parser<'_> {
    fn accept(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Option<char> {
        let c = self.rest.chars().next()?;
        self.rest = &self.rest[c.len_utf8()..];
        Some(c)
    }

    fn emit(&mut self, text: &str) {
        self.class.push_str(text);
    }

    fn emit_character(&mut self, c: char) {
        match c.is_alphanumeric() {
            true => self.class.push(c),
            false => _ = write!(self.class, "\\x{{{:x}}}", c as u32),
        }
    }

    fn digits(&mut self, radix: u32, count: std::ops::RangeInclusive<usize>) -> Option<u32> {
        let length = self.rest.chars().take(*count.end()).take_while(|c| c.is_digit(radix)).count();
        let value = u32::from_str_radix(&self.rest[..length], radix).ok().filter(|_| count.contains(&length))?;
        self.rest = &self.rest[length..];
        Some(value)
    }

    fn escape(&mut self) -> Option<Escape> {
        let start = self.rest;
        let code = match self.next()? {
            letter @ ('d' | 'D' | 's' | 'S' | 'w' | 'W') => {
                return Some(Escape::Class(classes::escaped(letter, self.options.letters)));
            }
            'A' => return Some(Escape::Constraint(Constraint::TextStart)),
            'Z' => return Some(Escape::Constraint(Constraint::TextEnd)),
            'm' => return Some(Escape::Constraint(Constraint::WordStart)),
            'M' => return Some(Escape::Constraint(Constraint::WordEnd)),
            'y' => return Some(Escape::Constraint(Constraint::WordEdge)),
            'Y' => return Some(Escape::Constraint(Constraint::NoWordEdge)),
            c @ ('a' | 'b' | 't' | 'n' | 'v' | 'f' | 'r') => 7 + "abtnvfr".find(c)? as u32,
            'e' => 0x1b,
            'B' => '\\' as u32,
            'c' => self.next()? as u32 & 0x1f,
            'u' => self.digits(16, 4..=4)?,
            'U' => self.digits(16, 8..=8)?,
            'x' => self.digits(16, 1..=255)?,
            first @ '0'..='9' => {
                self.rest = start;
                let number = self.digits(10, 1..=255).unwrap_or(u32::MAX) as usize;
                if first != '0' && (number < 10 || number <= self.groups) {
                    return Some(Escape::BackReference(number));
                }
                self.rest = start;
                self.digits(8, 1..=if first > '3' { 2 } else { 3 })?
            }
            c if c.is_ascii_alphabetic() => return None,
            c => c as u32,
        };
        char::from_u32(code).map(Escape::Character)
    }

    /// One item between brackets: a character, or `None` for a class, which is emitted.
    fn bracket_item(&mut self) -> Result<Option<char>> {
        let unbalanced = || invalid("brackets [] not balanced");
        for (opening, closing) in [("[:", ":]"), ("[.", ".]"), ("[=", "=]")] {
            if self.accept(opening) {
                let name;
                (name, self.rest) = self.rest.split_once(closing).ok_or_else(unbalanced)?;
                return match opening {
                    "[:" => {
                        let class = classes::named(name, self.options.letters);
                        class
                            .map(|class| self.emit(class))
                            .map(|()| None)
                            .ok_or_else(|| invalid("invalid character class"))
                    }
                    _ => character_named(name).map(Some).ok_or_else(|| invalid("invalid collating element")),
                };
            }
        }
        match self.next().ok_or_else(unbalanced)? {
            '\\' => match self.escape() {
                Some(Escape::Character(c)) => Ok(Some(c)),
                Some(Escape::Class(class)) => {
                    self.emit(&class);
                    Ok(None)
                }
                _ => Err(invalid("invalid escape \\ sequence")),
            },
            c => Ok(Some(c)),
        }
    }

    fn bracket(&mut self) -> Result<()> {
        let negated = self.accept("^");
        self.emit(if !negated {
            "["
        } else if self.options.line_bound {
            "[^\\n"
        } else {
            "[^"
        });
        loop {
            let low = self.bracket_item()?;
            low.into_iter().for_each(|low| self.emit_character(low));
            if !self.rest.starts_with("-]") && self.accept("-") {
                match (low, self.bracket_item()?) {
                    (Some(low), Some(high)) if low <= high => {
                        self.emit("-");
                        self.emit_character(high);
                    }
                    _ => return Err(invalid("invalid character range")),
                }
            }
            if self.accept("]") {
                self.emit("]");
                return Ok(());
            }
        }
    }

    /// Skips comments, and the white space of an expanded expression.
    fn skip_ignored(&mut self) {
        loop {
            if self.options.expanded {
                self.rest = self.rest.trim_start();
            }
            let closing = match () {
                () if self.options.expanded && self.accept("#") => '\n',
                () if self.accept("(?#") => ')',
                () => return,
            };
            self.rest = self.rest.split_once(closing).unwrap_or_default().1;
        }
    }

    fn at_quantifier(&mut self) -> bool {
        self.skip_ignored();
        self.rest.starts_with(['*', '+', '?'])
            || self.rest.strip_prefix('{').is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
    }

    fn quantified(&mut self, node: Node) -> Result<Node> {
        let mut is_exact = false;
        let (least, most) = match self.next() {
            Some('*') => (0, None),
            Some('+') => (1, None),
            Some('?') => (0, Some(1)),
            _ => {
                let low = self.digits(10, 1..=9);
                is_exact = !self.accept(",");
                let high = if is_exact { low } else { self.digits(10, 1..=9) };
                if !self.accept("}") || low.max(high) > Some(255) || (high.is_some() && high < low) {
                    return Err(invalid("invalid repetition count(s)"));
                }
                (low.unwrap_or(0), high)
            }
        };
        let is_lazy = self.accept("?");
        self.has_choices |= is_lazy || !matches!(node, Node::Character(_));
        let preference = if is_lazy { Preference::Shortest } else { Preference::Longest };
        Ok(Node::Repeat(Box::new(node), Count { least, most }, (!is_exact).then_some(preference)))
    }

    /// Up to a closing parenthesis or the end.
    fn alternatives(&mut self) -> Result<Node> {
        let (mut earlier, mut nodes) = (Vec::new(), Vec::new());
        loop {
            if self.at_quantifier() {
                return Err(invalid("quantifier operand invalid"));
            } else if self.accept("|") {
                self.has_choices = true;
                earlier.push(Node::Sequence(std::mem::take(&mut nodes)));
            } else if !self.rest.starts_with(')')
                && let Some(first) = self.next()
            {
                let node = self.atom(first)?;
                let may_repeat = !matches!(node, Node::Constraint(_) | Node::Look { .. });
                nodes.push(if may_repeat && self.at_quantifier() { self.quantified(node)? } else { node });
            } else if earlier.is_empty() {
                return Ok(Node::Sequence(nodes));
            } else {
                earlier.push(Node::Sequence(nodes));
                return Ok(Node::Choice(earlier));
            }
        }
    }

    fn group(&mut self) -> Result<Node> {
        const DEEPEST: usize = 100;
        if self.open.len() == DEEPEST {
            return Err(too_complex(()));
        }
        let marker = ["?:", "?=", "?!", "?<=", "?<!"].into_iter().find(|marker| self.accept(marker));
        let (look, was_in_look_around) = (marker.filter(|&marker| marker != "?:"), self.in_look_around);
        let number = (marker.is_none() && !self.in_look_around).then_some(self.groups + 1);
        self.groups = number.unwrap_or(self.groups);
        self.in_look_around |= look.is_some();
        self.open.push(number);
        let node = self.alternatives()?;
        self.open.pop();
        self.in_look_around = was_in_look_around;
        match (look, number) {
            _ if !self.accept(")") => Err(invalid("parentheses () not balanced")),
            (Some(look), _) => {
                Ok(Node::Look { is_behind: look.contains('<'), negated: look.contains('!'), node: Box::new(node) })
            }
            (_, Some(number)) => Ok(Node::Capture(number, Box::new(node))),
            _ => Ok(node),
        }
    }

    fn atom(&mut self, first: char) -> Result<Node> {
        use Constraint::{LineEnd, LineStart, TextEnd, TextStart, WordEnd, WordStart};
        let escape = match first {
            '(' => return self.group(),
            '^' => Escape::Constraint(if self.options.line_anchors { LineStart } else { TextStart }),
            '$' => Escape::Constraint(if self.options.line_anchors { LineEnd } else { TextEnd }),
            '[' if self.accept("[:<:]]") => Escape::Constraint(WordStart),
            '[' if self.accept("[:>:]]") => Escape::Constraint(WordEnd),
            '[' => return self.bracket().map(|()| self.finish_class()),
            '.' => Escape::Class(".".into()),
            '\\' => self.escape().ok_or_else(|| invalid("invalid escape \\ sequence"))?,
            _ => Escape::Character(first),
        };
        match escape {
            Escape::Character(c) => Ok(self.literal(c)),
            Escape::Class(class) => Ok(Node::Character(class)),
            Escape::Constraint(constraint) => Ok(Node::Constraint(constraint)),
            Escape::BackReference(number) => {
                match number > self.groups || self.in_look_around || self.open.contains(&Some(number)) {
                    true => Err(invalid("invalid backreference number")),
                    false => Ok(Node::BackReference(number)),
                }
            }
        }
    }

    fn literal(&mut self, c: char) -> Node {
        self.emit_character(c);
        self.finish_class()
    }

    /// Takes the class that has been read.
    fn finish_class(&mut self) -> Node {
        let (class, options) = (std::mem::take(&mut self.class), self.options);
        let is_narrowed = options.ignore_case && options.letters == Letters::Ascii;
        Node::Character(
            is_narrowed.then(|| classes::ignoring_ascii_case(&class, options.flags())).flatten().unwrap_or(class),
        )
    }

    /// `***=`, `***:` and `(?letters)`, which may start an expression.
    fn prefix(&mut self) -> Result<()> {
        if self.options.dialect == Dialect::Literal || self.accept("***=") {
            self.options.dialect = Dialect::Literal;
        } else if self.accept("***:") {
            self.options.dialect = Dialect::Advanced;
        }
        if self.options.dialect == Dialect::Advanced
            && self.rest.strip_prefix("(?").is_some_and(|rest| rest.starts_with(char::is_alphabetic))
        {
            let letters;
            (letters, self.rest) = self.rest[2..].split_once(')').ok_or_else(|| invalid("invalid embedded option"))?;
            for letter in letters.chars() {
                if !self.options.apply(letter) {
                    return Err(invalid("invalid embedded option"));
                }
            }
        }
        Ok(())
    }
}

/// Parses a pattern in any dialect. A prefix of the pattern, such as `(?i)`, overrides `options`.
pub(super) fn parse(pattern: &str, options: Options) -> Result<Expression> {
    let mut parser = Parser { rest: pattern, options, ..Parser::default() };
    parser.prefix()?;
    let options = parser.options;
    let advanced = matches!(options.dialect, Dialect::Basic | Dialect::Extended)
        .then(|| from_posix(parser.rest, options.dialect == Dialect::Basic));
    parser.rest = advanced.as_deref().unwrap_or(parser.rest);
    let root = match options.dialect {
        Dialect::Literal => {
            Node::Sequence(std::mem::take(&mut parser.rest).chars().map(|c| parser.literal(c)).collect())
        }
        _ => parser.alternatives()?,
    };
    if !parser.rest.is_empty() {
        return Err(invalid("parentheses () not balanced"));
    }
    Ok(Expression { root, groups: parser.groups, options, has_choices: parser.has_choices })
}
