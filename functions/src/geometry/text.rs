//! The text forms of shapes. On input, the brackets round a point or a list of points may be left out.

use cottle_types::forms::{float, is_space};
use cottle_types::{Error, Kind, Result, check_size, spend};

use super::STEP_COST;
use super::circle::Circle;
use super::line::Line;
use super::path::Path;
use super::point::Point;
use super::polygon::Polygon;
use super::rectangle::Rectangle;
use super::segment::Segment;
use super::stored::{POINT_SIZE, Shape};

/// A shape's text form.
pub(super) trait Written: Shape {
    /// The name of its type.
    const NAME: &'static str;

    fn scan(scanner: &mut Scanner<'_>) -> Result<Self>;

    fn print(&self, printer: &mut Printer<'_>) -> Result<()>;

    /// Reads a text that holds nothing else.
    fn parse(text: &str) -> Result<Self> {
        let mut scanner = Scanner { type_name: Self::NAME, whole: text, rest: text.trim_start_matches(is_space) };
        let shape = Self::scan(&mut scanner)?;
        if scanner.rest.is_empty() { Ok(shape) } else { Err(scanner.malformed()) }
    }
}

/// Reads a text piece by piece, and passes over the white space after each.
pub(super) struct Scanner<'a> {
    type_name: &'static str,
    whole: &'a str,
    rest: &'a str,
}

/// How much of the start of `text` could be a floating-point number.
fn number_length(text: &[u8]) -> usize {
    let sign = |at: usize| at + usize::from(matches!(text.get(at), Some(b'+' | b'-')));
    let digits = |at: usize| at + text[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let start = sign(0);
    for word in [&b"infinity"[..], b"inf", b"nan"] {
        if text[start..].get(..word.len()).is_some_and(|found| found.eq_ignore_ascii_case(word)) {
            return start + word.len();
        }
    }
    let whole = digits(start);
    let mantissa = if text.get(whole) == Some(&b'.') { digits(whole + 1) } else { whole };
    if matches!(text.get(mantissa), Some(b'e' | b'E')) { digits(sign(mantissa + 1)) } else { mantissa }
}

impl Scanner<'_> {
    fn malformed(&self) -> Error {
        Error::invalid_input(self.type_name, self.whole)
    }

    fn accept(&mut self, symbol: char) -> bool {
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest.trim_start_matches(is_space)).is_some()
    }

    fn expect(&mut self, symbol: char) -> Result<()> {
        if self.accept(symbol) { Ok(()) } else { Err(self.malformed()) }
    }

    fn number(&mut self) -> Result<f64> {
        let (number, rest) = self.rest.split_at(number_length(self.rest.as_bytes()));
        self.rest = rest.trim_start_matches(is_space);
        float::parse(Kind::Float8, number).map_err(|error| match error.state {
            cottle_types::SqlState::INVALID_TEXT_REPRESENTATION => self.malformed(),
            _ => error,
        })
    }

    /// Takes a parenthesis that comes just before another.
    fn accept_outer_parenthesis(&mut self) -> bool {
        let is_outer = |rest: &str| rest.trim_start_matches(is_space).starts_with('(');
        self.rest.strip_prefix('(').is_some_and(is_outer) && self.accept('(')
    }

    /// Takes a parenthesis that no other follows, which encloses bare numbers.
    fn accept_only_parenthesis(&mut self) -> bool {
        self.rest.rfind('(') == Some(0) && self.accept('(')
    }

    /// As many points as the commas allow for.
    fn count_points(&self) -> Result<usize> {
        let commas = memchr::memchr_iter(b',', self.whole.as_bytes()).count();
        check_size(commas / 2 * POINT_SIZE)?;
        if commas % 2 == 1 { Ok(commas.div_ceil(2)) } else { Err(self.malformed()) }
    }

    /// A list of points, which is open if it is in square brackets. Only some shapes `may_be_open`.
    fn list(&mut self, count: usize, may_be_open: bool) -> Result<Path> {
        let is_open = may_be_open && self.accept('[');
        let is_enclosed = is_open || self.accept_outer_parenthesis() || self.accept_only_parenthesis();
        let mut points = Vec::new();
        for _ in 0..count {
            spend(STEP_COST)?;
            points.push(Point::scan(self)?);
            self.accept(',');
        }
        if is_enclosed && !(is_open && self.accept(']')) {
            self.expect(')')?;
        }
        Ok(Path { is_closed: !is_open, points })
    }

    fn two_points(&mut self, may_be_open: bool) -> Result<(Point, Point)> {
        self.list(2, may_be_open).map(|list| (list.points[0], list.points[1]))
    }
}

/// Appends the pieces of a text form.
pub(super) struct Printer<'a> {
    pub extra_float_digits: i32,
    pub out: &'a mut Vec<u8>,
}

impl Printer<'_> {
    /// Appends the numbers with commas between them.
    fn numbers(&mut self, before: &str, numbers: &[f64], after: &str) {
        self.out.extend(before.bytes());
        for (index, &number) in numbers.iter().enumerate() {
            self.out.extend((index > 0).then_some(b','));
            float::write(Kind::Float8, number, self.extra_float_digits, self.out);
        }
        self.out.extend(after.bytes());
    }

    fn points(&mut self, before: &str, points: &[Point], after: &str) -> Result<()> {
        let start = self.out.len();
        self.out.extend(before.bytes());
        for (index, point) in points.iter().enumerate() {
            spend(STEP_COST)?;
            self.numbers(if index == 0 { "(" } else { ",(" }, &[point.x, point.y], ")");
            check_size(self.out.len() - start)?;
        }
        self.out.extend(after.bytes());
        Ok(())
    }
}

impl Written for Point {
    const NAME: &'static str = "point";

    fn scan(scanner: &mut Scanner<'_>) -> Result<Point> {
        let is_enclosed = scanner.accept('(');
        let x = scanner.number()?;
        scanner.expect(',')?;
        let y = scanner.number()?;
        if is_enclosed {
            scanner.expect(')')?;
        }
        Ok(Point { x, y })
    }

    fn print(&self, printer: &mut Printer<'_>) -> Result<()> {
        printer.points("", &[*self], "")
    }
}

impl Written for Segment {
    const NAME: &'static str = "lseg";

    fn scan(scanner: &mut Scanner<'_>) -> Result<Segment> {
        scanner.two_points(true).map(|(start, end)| Segment { start, end })
    }

    fn print(&self, printer: &mut Printer<'_>) -> Result<()> {
        printer.points("[", &[self.start, self.end], "]")
    }
}

impl Written for Rectangle {
    const NAME: &'static str = "box";

    fn scan(scanner: &mut Scanner<'_>) -> Result<Rectangle> {
        scanner.two_points(false).map(|(p, q)| Rectangle::between(p, q))
    }

    fn print(&self, printer: &mut Printer<'_>) -> Result<()> {
        printer.points("", &[self.high, self.low], "")
    }
}

impl Written for Line {
    const NAME: &'static str = "line";

    /// Three coefficients in braces, or two points.
    fn scan(scanner: &mut Scanner<'_>) -> Result<Line> {
        if !scanner.accept('{') {
            let (p, q) = scanner.two_points(true)?;
            return match p.same(q) {
                true => Err(scanner.malformed().with_detail("A line needs two distinct points.")),
                false => Line::through(p, q),
            };
        }
        let mut before = |symbol| scanner.number().and_then(|number| scanner.expect(symbol).map(|()| number));
        let line = Line { a: before(',')?, b: before(',')?, c: before('}')? };
        if line.is_horizontal() && line.is_vertical() {
            return Err(scanner.malformed().with_detail("The first two coefficients cannot both be zero."));
        }
        Ok(line)
    }

    fn print(&self, printer: &mut Printer<'_>) -> Result<()> {
        printer.numbers("{", &[self.a, self.b, self.c], "}");
        Ok(())
    }
}

impl Written for Path {
    const NAME: &'static str = "path";

    fn scan(scanner: &mut Scanner<'_>) -> Result<Path> {
        let count = scanner.count_points()?;
        let is_enclosed = scanner.accept_only_parenthesis();
        let path = scanner.list(count, true)?;
        if is_enclosed {
            scanner.expect(')')?;
        }
        Ok(path)
    }

    fn print(&self, printer: &mut Printer<'_>) -> Result<()> {
        if self.is_closed { printer.points("(", &self.points, ")") } else { printer.points("[", &self.points, "]") }
    }
}

impl Written for Polygon {
    const NAME: &'static str = "polygon";

    fn scan(scanner: &mut Scanner<'_>) -> Result<Polygon> {
        Ok(Polygon { outline: scanner.list(scanner.count_points()?, false)? })
    }

    fn print(&self, printer: &mut Printer<'_>) -> Result<()> {
        self.outline.print(printer)
    }
}

impl Written for Circle {
    const NAME: &'static str = "circle";

    fn scan(scanner: &mut Scanner<'_>) -> Result<Circle> {
        let is_enclosed = scanner.accept('<') || scanner.accept_outer_parenthesis();
        let center = Point::scan(scanner)?;
        scanner.accept(',');
        let radius = scanner.number()?;
        if radius < 0.0 || (is_enclosed && !scanner.accept('>') && !scanner.accept(')')) {
            return Err(scanner.malformed());
        }
        Ok(Circle { center, radius })
    }

    fn print(&self, printer: &mut Printer<'_>) -> Result<()> {
        printer.points("<", &[self.center], ",")?;
        printer.numbers("", &[self.radius], ">");
        Ok(())
    }
}
