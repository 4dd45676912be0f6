//! Calls: the ordinary form with its aggregate and window clauses, and the functions with syntax of their own.

use cottle_types::{Error, Result, SqlState};

use crate::syntax::*;
use crate::{Parser, Reservation};

const FORMS: [Form; 5] = [Form::Coalesce, Form::NullIf, Form::Greatest, Form::Least, Form::Grouping];

/// Each keyword for the present moment, with its type.
const MOMENTS: [(&str, &str); 5] = [
    ("current_date", "date"),
    ("current_time", "timetz"),
    ("current_timestamp", "timestamptz"),
    ("localtime", "time"),
    ("localtimestamp", "timestamp"),
];

/// Functions that are called without parentheses.
const BARE_FUNCTIONS: [&str; 7] =
    ["current_user", "current_role", "user", "session_user", "system_user", "current_catalog", "current_schema"];

impl Parser<'_> {
    /// What follows a function's name.
    pub(super) fn call(&mut self, name: Name) -> Result<Call> {
        let mut call = Call::new(name, Vec::new());
        self.parenthesized(|parser| parser.arguments(&mut call))?;
        if self.at("within group") {
            if !call.order_by.is_empty() || call.distinct || call.variadic {
                let message = "WITHIN GROUP cannot be combined with ORDER BY, DISTINCT or VARIADIC";
                return Err(Error::syntax(message).at(self.position()));
            }
            self.expect("within group")?;
            call.within_group = true;
            call.order_by = self.parenthesized(|parser| {
                parser.expect("order by")?;
                parser.list(Self::order_item)
            })?;
        }
        self.aggregate_clauses(&mut call).map(|()| call)
    }

    /// FILTER and OVER.
    pub(super) fn aggregate_clauses(&mut self, call: &mut Call) -> Result<()> {
        call.filter = self.after("filter", |parser| {
            parser.parenthesized(|parser| {
                parser.expect("where")?;
                parser.expression()
            })
        })?;
        call.over = self.after("over", |parser| match parser.at_symbol("(") {
            true => Ok(Over::Window(Box::new(parser.window()?))),
            false => parser.identifier().map(Over::Named),
        })?;
        Ok(())
    }

    fn arguments(&mut self, call: &mut Call) -> Result<()> {
        call.star = self.eat_symbol("*");
        if call.star || self.at_symbol(")") {
            return Ok(());
        }
        call.distinct = !self.eat("all") && self.eat("distinct");
        loop {
            call.variadic = !call.distinct && self.eat("variadic");
            let position = self.position();
            if matches!(self.symbol(1), "=>" | ":=") {
                let name = self.label()?;
                if call.argument_names.contains(&name) {
                    return Err(Error::syntax(format!("argument name \"{name}\" used more than once")).at(position));
                }
                call.argument_names.push(name);
                self.advance();
            } else if !call.argument_names.is_empty() {
                return Err(Error::syntax("positional argument cannot follow named argument").at(position));
            }
            call.arguments.push(self.expression()?);
            if call.variadic || !self.eat_symbol(",") {
                break;
            }
        }
        call.order_by = self.order_by()?;
        Ok(())
    }

    /// A window definition, with its parentheses.
    pub(super) fn window(&mut self) -> Result<Window> {
        let position = self.position();
        self.parenthesized(|parser| {
            let named = parser.at_identifier() && !matches!(parser.word(0), "partition" | "range" | "rows" | "groups");
            Ok(Window {
                base: if named { Some(parser.identifier()?) } else { None },
                partition_by: parser.after("partition by", |parser| parser.list(Self::expression))?.unwrap_or_default(),
                order_by: parser.order_by()?,
                has_frame_end: parser.word(1) == "between",
                frame: parser.frame()?,
                position,
            })
        })
    }

    fn frame(&mut self) -> Result<Option<Frame<Expr>>> {
        use FrameBound::*;
        let units = [("rows", FrameUnits::Rows), ("range", FrameUnits::Range), ("groups", FrameUnits::Groups)];
        let Some(units) = self.eat_one_of(&units) else { return Ok(None) };
        let between = self.eat("between");
        let position = self.position();
        let start = self.frame_bound()?;
        let end = if between { self.expect("and").and_then(|()| self.frame_bound())? } else { CurrentRow };
        let complaint = match (&start, &end) {
            (UnboundedFollowing, _) => Some("frame start cannot be UNBOUNDED FOLLOWING"),
            (_, UnboundedPreceding) => Some("frame end cannot be UNBOUNDED PRECEDING"),
            (CurrentRow, Preceding(_)) | (Following(_), Preceding(_) | CurrentRow) => {
                Some("frame cannot end before it starts")
            }
            _ => None,
        };
        if let Some(complaint) = complaint {
            return Err(Error::new(SqlState::WINDOWING_ERROR, complaint).at(position));
        }
        let exclusion = self.eat_one_of(&[
            ("exclude current row", FrameExclusion::CurrentRow),
            ("exclude group", FrameExclusion::Group),
            ("exclude ties", FrameExclusion::Ties),
            ("exclude no others", FrameExclusion::NoOthers),
        ]);
        Ok(Some(Frame { units, start, end, exclusion: exclusion.unwrap_or(FrameExclusion::NoOthers) }))
    }

    fn frame_bound(&mut self) -> Result<FrameBound<Expr>> {
        if self.eat("unbounded preceding") {
            return Ok(FrameBound::UnboundedPreceding);
        } else if self.eat("unbounded following") {
            return Ok(FrameBound::UnboundedFollowing);
        } else if self.eat("current row") {
            return Ok(FrameBound::CurrentRow);
        }
        let offset = self.expression()?;
        if self.eat("preceding") {
            return Ok(FrameBound::Preceding(offset));
        }
        self.expect("following")?;
        Ok(FrameBound::Following(offset))
    }

    /// A call whose name is a keyword, if one comes next.
    pub(super) fn special_call(&mut self) -> Result<Option<Expr>> {
        let position = self.position();
        if self.eat("collation for") {
            let operand = self.parenthesized(Self::expression)?;
            return Ok(Some(Expr::built_in_call("pg_collation_for", vec![operand], position)));
        }
        let (word, before_parenthesis) = (self.word(0), self.symbol(1) == "(");
        if let Some(&(keyword, ty)) = MOMENTS.iter().find(|(keyword, _)| *keyword == word) {
            self.advance();
            let precise = before_parenthesis && ty != "date";
            let precision = if precise { vec![self.parenthesized(Self::integer)?] } else { Vec::new() };
            let ty = Box::new(TypeName::built_in(ty, precision, position));
            return Ok(Some(ExprKind::Now { keyword, ty }.at(position)));
        }
        if !before_parenthesis {
            let name = BARE_FUNCTIONS.iter().find(|name| self.eat(name));
            return Ok(name.map(|name| Expr::built_in_call(name, Vec::new(), position)));
        }
        if let Some(form) = FORMS.into_iter().find(|form| form.keyword() == word) {
            self.advance();
            let arguments = self.parenthesized_list(Self::expression)?;
            if form == Form::NullIf && arguments.len() != 2 {
                return Err(Error::syntax("NULLIF takes two arguments").at(position));
            }
            return Ok(Some(ExprKind::Form(form, arguments).at(position)));
        }
        if word == "merge_action" {
            self.advance();
            self.parenthesized(|_| Ok(()))?;
            return Ok(Some(ExprKind::Column(vec![MERGE_RANGE.into(), "merge_action".into()]).at(position)));
        }
        let rule: fn(&mut Self, &mut Call) -> Result<()> = match word {
            "extract" => Self::extract,
            "position" => Self::position_arguments,
            "substring" => Self::substring,
            "overlay" => Self::overlay,
            "trim" => Self::trim,
            "normalize" => Self::normalize,
            _ if self.reservation(0) == Some(Reservation::ColumnOnly) && word.starts_with("json") => {
                let word = word.to_owned();
                return self.json_call(&word).map(Some);
            }
            _ if self.reservation(0) == Some(Reservation::ColumnOnly) && word.starts_with("xml") => {
                return self.xml_call().map(Some);
            }
            "treat" => return Err(self.unsupported("TREAT")),
            _ => return Ok(None),
        };
        let mut call = Call::new(Name::built_in(word, position), Vec::new());
        self.advance();
        self.parenthesized(|parser| rule(parser, &mut call))?;
        Ok(Some(ExprKind::Call(Box::new(call)).at(position)))
    }

    fn extract(&mut self, call: &mut Call) -> Result<()> {
        let position = self.position();
        let field = if self.at_string() { self.string()? } else { self.identifier()? };
        self.expect("from")?;
        call.arguments = vec![ExprKind::String(field).at(position), self.expression()?];
        Ok(())
    }

    fn position_arguments(&mut self, call: &mut Call) -> Result<()> {
        let sought = self.restricted_expression()?;
        self.expect("in")?;
        call.arguments = vec![self.restricted_expression()?, sought];
        Ok(())
    }

    fn substring(&mut self, call: &mut Call) -> Result<()> {
        self.arguments(call)?;
        if call.arguments.len() != 1 {
            return Ok(());
        }
        let position = call.name.position;
        if self.eat("similar") {
            call.arguments.push(self.expression()?);
            self.expect("escape")?;
            call.arguments.push(self.expression()?);
        } else if self.eat("from") {
            call.arguments.push(self.expression()?);
            call.arguments.extend(self.after("for", Self::expression)?);
        } else if self.eat("for") {
            let length = self.expression()?;
            let one = ExprKind::Number { digits: "1".into(), negative: false }.at(position);
            call.arguments.extend(match self.after("from", Self::expression)? {
                Some(start) => [start, length],
                None => [one, length.cast(TypeName::built_in("int4", Vec::new(), position), position)],
            });
        }
        Ok(())
    }

    fn overlay(&mut self, call: &mut Call) -> Result<()> {
        self.arguments(call)?;
        if call.arguments.len() == 1 && self.eat("placing") {
            call.arguments.push(self.expression()?);
            self.expect("from")?;
            call.arguments.push(self.expression()?);
            call.arguments.extend(self.after("for", Self::expression)?);
        }
        Ok(())
    }

    fn trim(&mut self, call: &mut Call) -> Result<()> {
        let sides = [("leading", "ltrim"), ("trailing", "rtrim"), ("both", "btrim")];
        call.name.name = self.eat_one_of(&sides).unwrap_or("btrim").into();
        let first = if self.at("from") { Vec::new() } else { self.list(Self::expression)? };
        if first.len() <= 1 && self.eat("from") {
            call.arguments = self.list(Self::expression)?;
        }
        call.arguments.extend(first);
        Ok(())
    }

    fn normalize(&mut self, call: &mut Call) -> Result<()> {
        call.arguments.push(self.expression()?);
        if self.eat_symbol(",") {
            call.arguments.push(self.normal_form().ok_or_else(|| self.unexpected())?);
        }
        Ok(())
    }
}
