//! INSERT, UPDATE and DELETE.

use cottle_types::{Error, Result, error};

use crate::Parser;
use crate::syntax::*;

impl Parser<'_> {
    /// A write, if one comes next.
    pub(super) fn write(&mut self) -> Result<Option<Body>> {
        Ok(Some(match self.word(0) {
            "insert" => Body::Insert(Box::new(self.insert()?)),
            "update" => Body::Update(Box::new(self.update()?)),
            "delete" => Body::Delete(Box::new(self.delete()?)),
            "merge" => Body::Merge(Box::new(self.merge()?)),
            _ => return Ok(None),
        }))
    }

    fn insert(&mut self) -> Result<Insert> {
        self.expect("insert into")?;
        let target = Target { table: self.name()?, alias: self.after("as", Self::identifier)? };
        let lists_columns = self.at_symbol("(")
            && !matches!(self.word(1), "select" | "with" | "table")
            && self.symbol(1) != "("
            && self.symbol(2) != "(";
        let columns = if lists_columns { self.parenthesized_list(Self::target_column)? } else { Vec::new() };
        let overriding = self.overriding();
        let source = if !lists_columns && self.eat("default values") { None } else { Some(self.query()?) };
        let on_conflict = self.after("on conflict", Self::on_conflict)?;
        Ok(Insert { target, columns, overriding, source, on_conflict, returning: self.returning()? })
    }

    pub(super) fn overriding(&mut self) -> Option<Overriding> {
        self.eat_one_of(&[
            ("overriding system value", Overriding::SystemValue),
            ("overriding user value", Overriding::UserValue),
        ])
    }

    fn on_conflict(&mut self) -> Result<OnConflict> {
        let position = self.position();
        let arbiter = if self.eat("on constraint") {
            Arbiter::Constraint(self.identifier()?)
        } else if self.at_symbol("(") {
            let keys = self.parenthesized_list(Self::arbiter_key)?;
            Arbiter::Keys { keys, predicate: self.after("where", Self::expression)? }
        } else {
            Arbiter::Any
        };
        if self.eat("do nothing") {
            return Ok(OnConflict { arbiter, assignments: Vec::new(), filter: None, position });
        }
        self.expect("do update set")?;
        let assignments = self.list(Self::assignment)?;
        Ok(OnConflict { arbiter, assignments, filter: self.after("where", Self::expression)?, position })
    }

    fn arbiter_key(&mut self) -> Result<ArbiterKey> {
        let value = self.operand()?;
        let collation = crate::command::collation(self)?;
        let operator_class = crate::command::operator_class(self)?.map(|class| class.name);
        if matches!(self.word(0), "asc" | "desc" | "nulls") {
            let refusal = error!(INVALID_COLUMN_REFERENCE, "an order is not allowed in an ON CONFLICT clause");
            return Err(refusal.at(self.position()));
        }
        Ok(ArbiterKey { value, collation, operator_class })
    }

    fn update(&mut self) -> Result<Update> {
        self.expect("update")?;
        let target = self.target()?;
        self.expect("set")?;
        Ok(Update {
            target,
            assignments: self.list(Self::assignment)?,
            from: self.after("from", Self::table_references)?.unwrap_or_default(),
            filter: self.after("where", Self::row_filter)?,
            returning: self.returning()?,
        })
    }

    fn delete(&mut self) -> Result<Delete> {
        self.expect("delete from")?;
        Ok(Delete {
            target: self.target()?,
            using: self.after("using", Self::table_references)?.unwrap_or_default(),
            filter: self.after("where", Self::row_filter)?,
            returning: self.returning()?,
        })
    }

    pub(super) fn target(&mut self) -> Result<Target> {
        let table = self.relation()?;
        let aliased = self.eat("as") || (self.at_identifier() && !self.at("set"));
        Ok(Target { table, alias: if aliased { Some(self.identifier()?) } else { None } })
    }

    pub(super) fn target_column(&mut self) -> Result<TargetColumn> {
        let (position, name, mut path) = (self.position(), self.identifier()?, Vec::new());
        self.nested(|parser| {
            while let Some(access) = parser.access()? {
                path.push(access);
            }
            Ok(())
        })?;
        Ok(TargetColumn { name, path, position })
    }

    pub(super) fn assignment(&mut self) -> Result<Assignment> {
        if self.at_symbol("(") {
            let columns = self.parenthesized_list(Self::target_column)?;
            self.expect_symbol("=")?;
            return Ok(Assignment::Multiple(columns, self.expression()?));
        }
        let column = self.target_column()?;
        self.expect_symbol("=")?;
        Ok(Assignment::Single(column, self.expression()?))
    }

    fn row_filter(&mut self) -> Result<RowFilter> {
        if self.eat("current of") {
            self.identifier().map(RowFilter::CurrentOf)
        } else {
            self.expression().map(RowFilter::Where)
        }
    }

    pub(super) fn returning(&mut self) -> Result<Returning> {
        let mut returning = Returning::default();
        if !self.eat("returning") {
            return Ok(returning);
        }
        if self.eat("with") {
            self.parenthesized_list(|parser| {
                let position = parser.position();
                let old =
                    parser.eat_one_of(&[("old as", true), ("new as", false)]).ok_or_else(|| parser.unexpected())?;
                let alias = if old { &mut returning.old_alias } else { &mut returning.new_alias };
                match alias.replace(parser.identifier()?) {
                    Some(_) => Err(Error::syntax("OLD and NEW can each be named only once").at(position)),
                    None => Ok(()),
                }
            })?;
        }
        returning.items = self.list(Self::select_item)?;
        Ok(returning)
    }
}
