//! A routine's statements as one list of instructions, in which branches and loops are jumps.
//!
//! What has to be undone when control leaves it, such as a savepoint or a loop's query, is one instruction that runs
//! the range of instructions after it. A jump to anywhere outside that range ends it.

use std::ops::Range;

use cottle_parser::plpgsql::{Block, Fragment, Iteration, Label, Place, Source, Statement, StatementKind};
use cottle_parser::syntax::{Access, Expr};
use cottle_types::{Result, SqlState, check_stack};

use super::register::Register;

/// The part of a variable that an assignment replaces.
pub(super) type Part = (Expr, Vec<Access>);

/// An action, with the line and the name of the statement that it belongs to.
pub(super) struct Instruction {
    pub line: usize,
    pub name: &'static str,
    pub action: Action,
    /// Whether it is in the body of a block that has handlers.
    pub is_guarded: bool,
}

/// A `target` is the position of an instruction, or the end.
#[repr(u8)]
pub(super) enum Action {
    Declare(usize),
    Assign {
        place: Place,
        part: Option<Box<Part>>,
        value: Fragment,
    },
    /// Gives the operand of a CASE to the variable that its conditions test.
    SetOperand {
        variable: usize,
        value: Fragment,
    },
    CaseNotFound,
    Jump {
        target: usize,
    },
    /// Jumps if whether the condition holds is `when`.
    Branch {
        condition: Fragment,
        when: bool,
        target: usize,
    },
    /// Starts a FOR loop over integers, or jumps past it.
    StartCount {
        counter: Counter,
        bounds: Box<Bounds>,
        target: usize,
    },
    /// Jumps back to that loop's body, unless it has ended.
    Count {
        counter: Counter,
        target: usize,
    },
    /// Sets FOUND, as control leaves such a loop.
    SetFound,
    /// Runs `body` under a savepoint.
    Guard {
        body: Range<usize>,
        handlers: Vec<Handler>,
        error_variables: usize,
    },
    /// Runs `body` for each row or element. To come to its end is to go on, and the loop is followed by `body.end + 1`.
    Iterate {
        over: Box<Sequence>,
        body: Range<usize>,
    },
    Return(Option<Fragment>),
    /// A statement that has no others within it, and after which control goes on.
    Simple(Box<StatementKind>),
}

/// The state of a FOR loop over integers. The body may assign to the variable, so the loop has a copy of its own.
#[derive(Clone, Copy)]
pub(super) struct Counter {
    pub variable: usize,
    pub reverse: bool,
    pub current: Register,
    pub last: Register,
    pub step: Register,
}

/// The expressions at the head of a FOR loop over integers.
pub(super) struct Bounds {
    pub from: Fragment,
    pub to: Fragment,
    pub step: Option<Fragment>,
}

/// What a loop takes its rows or elements from.
pub(super) enum Sequence {
    Rows { into: Vec<Place>, source: Source, body_may_commit: bool },
    Cursor { record: usize, cursor: usize, arguments: Vec<Fragment> },
    Elements { into: Vec<Place>, slice: usize, array: Fragment },
}

/// One WHEN of an EXCEPTION clause.
pub(super) struct Handler {
    /// `None` is OTHERS.
    pub conditions: Vec<Option<SqlState>>,
    pub body: Range<usize>,
}

/// A whole routine.
pub(super) struct Listing {
    pub instructions: Vec<Instruction>,
    /// How many registers the variables and the counters take.
    pub registers: usize,
    /// The register of FOUND.
    pub found: Register,
}

/// A block or a loop that is being listed, with the jumps that wait for it to end.
struct Scope {
    label: Label,
    is_counted: bool,
    exits: Vec<usize>,
    continues: Vec<usize>,
}

struct Lister {
    listing: Listing,
    scopes: Vec<Scope>,
    /// The line and the name of the statement that is being listed.
    place: (usize, &'static str),
}

/// Lists the body of a routine that has this many variables, among which FOUND has the number `found`.
pub(super) fn list(body: Statement, variables: usize, found: usize) -> Result<Listing> {
    let listing = Listing { instructions: Vec::new(), registers: variables, found: Register::fixed(found) };
    let mut lister = Lister { listing, scopes: Vec::new(), place: (0, "") };
    lister.statements(vec![body]).map(|()| lister.listing)
}

impl Lister {
    fn here(&self) -> usize {
        self.listing.instructions.len()
    }

    fn add(&mut self, action: Action) -> usize {
        let (line, name) = self.place;
        self.listing.instructions.push(Instruction { line, name, action, is_guarded: false });
        self.here() - 1
    }

    fn add_jump(&mut self) -> usize {
        self.add(Action::Jump { target: 0 })
    }

    /// Has the jumps at these positions go to the next instruction that is added.
    fn land(&mut self, jumps: impl IntoIterator<Item = usize>) {
        let here = self.here();
        for jump in jumps {
            if let Action::Jump { target } | Action::Branch { target, .. } | Action::StartCount { target, .. } =
                &mut self.listing.instructions[jump].action
            {
                *target = here;
            }
        }
    }

    fn statements(&mut self, statements: Vec<Statement>) -> Result<()> {
        check_stack()?;
        let outer = self.place;
        for Statement { line, name, kind } in statements {
            self.place = (line, name);
            self.statement(kind)?;
        }
        self.place = outer;
        Ok(())
    }

    fn statement(&mut self, kind: StatementKind) -> Result<()> {
        match kind {
            StatementKind::Block(block) => self.block(block)?,
            StatementKind::Assign { place, part, value } => _ = self.add(Action::Assign { place, part, value }),
            StatementKind::Choose { operand, branches, otherwise } => {
                if let Some((variable, value)) = operand {
                    self.add(Action::SetOperand { variable, value });
                }
                self.choice(branches, otherwise)?;
            }
            StatementKind::Loop { label, over, body } => self.repetition(label, over, body)?,
            StatementKind::Leave { exits, label, condition } => self.leave(exits, label, condition),
            StatementKind::Return(value) => _ = self.add(Action::Return(value)),
            StatementKind::Null => {}
            simple => _ = self.add(Action::Simple(Box::new(simple))),
        }
        Ok(())
    }

    fn scoped(&mut self, label: Label, is_counted: bool, list: impl FnOnce(&mut Self) -> Result<()>) -> Result<Scope> {
        self.scopes.push(Scope { label, is_counted, exits: Vec::new(), continues: Vec::new() });
        list(self)?;
        self.scopes.pop().ok_or_else(|| cottle_types::Error::internal("a scope was closed twice"))
    }

    fn block(&mut self, Block { label, variables, body, handlers, error_variables }: Block) -> Result<()> {
        variables.into_iter().for_each(|variable| _ = self.add(Action::Declare(variable)));
        let scope = self.scoped(label, false, |this| {
            if handlers.is_empty() {
                return this.statements(body);
            }
            let (guard, mut ends) = (this.add_jump(), Vec::new());
            let mut range = |statements| -> Result<Range<usize>> {
                let start = this.here();
                this.statements(statements)?;
                ends.push(this.add_jump());
                Ok(start..this.here())
            };
            let body = range(body)?;
            let handlers = handlers
                .into_iter()
                .map(|handler| Ok(Handler { conditions: handler.conditions, body: range(handler.body)? }))
                .collect::<Result<_>>()?;
            this.listing.instructions[body.clone()].iter_mut().for_each(|instruction| instruction.is_guarded = true);
            this.listing.instructions[guard].action = Action::Guard { body, handlers, error_variables };
            this.land(ends);
            Ok(())
        })?;
        self.land(scope.exits);
        Ok(())
    }

    fn choice(&mut self, branches: Vec<(Fragment, Vec<Statement>)>, otherwise: Option<Vec<Statement>>) -> Result<()> {
        let (count, mut ends) = (branches.len(), Vec::new());
        for ((condition, body), number) in branches.into_iter().zip(1..) {
            let skip = self.add(Action::Branch { condition, when: false, target: 0 });
            self.statements(body)?;
            if number < count || otherwise.as_ref().is_none_or(|body| !body.is_empty()) {
                ends.push(self.add_jump());
            }
            self.land([skip]);
        }
        match otherwise {
            Some(body) => self.statements(body)?,
            None => _ = self.add(Action::CaseNotFound),
        }
        self.land(ends);
        Ok(())
    }

    fn leave(&mut self, exits: bool, label: Label, condition: Option<Fragment>) {
        let Some(depth) = self.scopes.iter().rposition(|scope| scope.label == label) else { return };
        let jump = if self.scopes[depth + 1..].iter().any(|scope| scope.is_counted) {
            let skip = condition.map(|condition| self.add(Action::Branch { condition, when: false, target: 0 }));
            self.add(Action::SetFound);
            let jump = self.add_jump();
            self.land(skip);
            jump
        } else {
            self.add(condition.map_or(Action::Jump { target: 0 }, |condition| Action::Branch {
                condition,
                when: true,
                target: 0,
            }))
        };
        let scope = &mut self.scopes[depth];
        if exits { scope.exits.push(jump) } else { scope.continues.push(jump) }
    }

    /// Lists a loop's body, and gives the jumps that leave the loop.
    fn body(&mut self, label: Label, is_counted: bool, body: Vec<Statement>) -> Result<Vec<usize>> {
        let scope = self.scoped(label, is_counted, |this| this.statements(body))?;
        self.land(scope.continues);
        Ok(scope.exits)
    }

    fn repetition(&mut self, label: Label, over: Iteration, body: Vec<Statement>) -> Result<()> {
        let start = self.here();
        let over = match over {
            Iteration::Forever => return self.endless(start, None, label, body),
            Iteration::While(condition) => {
                let test = self.add(Action::Branch { condition, when: false, target: 0 });
                return self.endless(start, Some(test), label, body);
            }
            Iteration::Range { variable, reverse, from, to, step } => {
                let bounds = Box::new(Bounds { from, to, step });
                let [current, last, step] = [0, 1, 2].map(|offset| Register::fixed(self.listing.registers + offset));
                self.listing.registers += 3;
                let counter = Counter { variable, reverse, current, last, step };
                self.add(Action::StartCount { counter, bounds, target: 0 });
                let exits = self.body(label, true, body)?;
                self.add(Action::Count { counter, target: start + 1 });
                self.land(exits);
                self.add(Action::SetFound);
                self.land([start]);
                return Ok(());
            }
            Iteration::Rows { into, source } => {
                Sequence::Rows { into, source, body_may_commit: body.iter().any(Statement::may_end_transaction) }
            }
            Iteration::Cursor { record, cursor, arguments } => Sequence::Cursor { record, cursor, arguments },
            Iteration::Elements { into, slice, array } => Sequence::Elements { into, slice, array },
        };
        self.add_jump();
        let exits = self.body(label, false, body)?;
        // Never run: it sets the body's end apart from what follows the loop.
        let end = self.add_jump();
        self.listing.instructions[start].action = Action::Iterate { over: Box::new(over), body: start + 1..end };
        self.land(exits.into_iter().chain([end]));
        Ok(())
    }

    /// The rest of a loop that goes back to `start` until `test` or its body leaves it.
    fn endless(&mut self, start: usize, test: Option<usize>, label: Label, body: Vec<Statement>) -> Result<()> {
        let exits = self.body(label, false, body)?;
        self.add(Action::Jump { target: start });
        self.land(exits.into_iter().chain(test));
        Ok(())
    }
}
