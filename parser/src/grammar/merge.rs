//! MERGE.

use cottle_types::{Error, Result};

use crate::Parser;
use crate::syntax::*;

impl Parser<'_> {
    pub(super) fn merge(&mut self) -> Result<Merge> {
        self.expect("merge into")?;
        let target = self.target()?;
        self.expect("using")?;
        let Ok([source]) = <[FromItem; 1]>::try_from(self.table_references()?) else { return Err(self.unexpected()) };
        self.expect("on")?;
        let (condition, mut arms) = (self.expression()?, Vec::<MergeArm>::new());
        while arms.is_empty() || self.at("when") {
            let (position, arm) = (self.position(), self.merge_arm()?);
            if arms.iter().any(|earlier| earlier.case == arm.case && earlier.condition.is_none()) {
                return Err(
                    Error::syntax("unreachable WHEN clause specified after unconditional WHEN clause").at(position)
                );
            }
            arms.push(arm);
        }
        Ok(Merge { target, source, condition, arms, returning: self.returning()? })
    }

    fn merge_arm(&mut self) -> Result<MergeArm> {
        use MergeCase::*;
        let cases = [
            ("when matched", Matched),
            ("when not matched by source", OnlyTarget),
            ("when not matched by target", OnlySource),
            ("when not matched", OnlySource),
        ];
        let case = self.eat_one_of(&cases).ok_or_else(|| self.unexpected())?;
        let condition = self.after("and", Self::expression)?;
        self.expect("then")?;
        let action = if self.eat("do nothing") {
            MergeAction::Nothing
        } else if case == OnlySource {
            self.expect("insert")?;
            let columns = if self.at_symbol("(") { self.parenthesized_list(Self::target_column)? } else { Vec::new() };
            let overriding = self.overriding();
            let is_default = columns.is_empty() && self.eat("default values");
            let values = if is_default {
                None
            } else {
                Some(self.expect("values").and_then(|()| self.parenthesized_list(Self::expression))?)
            };
            MergeAction::Insert { columns, overriding, values }
        } else if self.eat("delete") {
            MergeAction::Delete
        } else {
            self.expect("update set")?;
            MergeAction::Update(self.list(Self::assignment)?)
        };
        Ok(MergeArm { case, condition, action })
    }
}
