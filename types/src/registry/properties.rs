//! What a function, an operator or a cast declares about itself.
//!
//! The planner and the executor decide by these alone, never by a name. The defaults promise nothing, so a declaration
//! that leaves a mark out costs speed and never a right answer.

use bitflags::bitflags;

use super::{Arithmetic, Function, ScalarForm, Volatility};

bitflags! {
    /// What a call may read or change besides its arguments.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Resources: u8 {
        /// The settings that say how values are read and shown, such as the time zone.
        const FORMATS = 1;
        /// Every other setting, and the current role.
        const SETTINGS = 1 << 1;
        const CATALOG = 1 << 2;
        /// Sequences, and the values that the session last drew from them.
        const SEQUENCES = 1 << 3;
        /// The session's generator of random numbers.
        const RANDOM = 1 << 4;
        /// Rows that are newer than the statement's snapshot.
        const TABLES = 1 << 5;
        /// The messages that the client is sent.
        const NOTICES = 1 << 6;
        /// Locks, notifications, other sessions, and whatever else.
        const OTHER = 1 << 7;
    }
}

/// When a call can fail. Passing a limit on the size of a value or on memory does not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Possible,
    /// Only for some values of the argument at this position, as LIKE does for a bad pattern.
    ByArgument(usize),
    Never,
}

/// The kinds of pattern that a text can be matched with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PatternSyntax {
    Like,
    Regex,
}

/// What a function computes, for the few that are bound, planned or run in a way of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Semantics {
    /// Whether its first argument matches its second.
    Match {
        syntax: PatternSyntax,
        negated: bool,
        ignores_case: bool,
    },
    Count,
    Sum,
    Average,
    Minimum,
    Maximum,
    /// How many bytes its argument has as it is stored, as an `int4`. A scan can tell that without reading the value.
    StoredLength,
    /// A row for each element of an array.
    Elements,
    /// A row for each integer from its first argument to its second, in steps of its third.
    IntegerSeries,
    /// Draws from the sequence that its argument names.
    NextValue,
    /// Shows the snapshot of the statement that calls it.
    StatementSnapshot,
    /// Its argument's type, so a string literal stays `unknown`.
    TypeOf,
    /// Joins its arguments' text forms, and is as changeable as those are.
    ConcatenateText,
    /// Makes XML or JSON of its arguments, and is as changeable as their text forms are.
    DocumentOfValues,
    /// `format`, for which a NULL array of variadic arguments is an empty one.
    Format,
    /// The PASSING clause of a function that takes a JSON path. It follows the path among the arguments.
    JsonVariables,
    /// The field of its first argument, a record, at the position that its second gives.
    Field,
    /// Whether its argument at this position lies in the other, a range or a multirange.
    ElementInRange {
        element: usize,
    },
    /// How two ranges or multiranges lie. A directional test, such as `<<`, passes all that is far enough to one side.
    RangeRelation {
        is_directional: bool,
    },
    /// TABLESAMPLE's test. It takes a row's address, whether only its page counts, a percentage and a seed.
    Sample,
}

/// What a function needs of its arguments' collation. The binder gives their types that much of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Collating {
    Equality,
    Order,
    /// Which characters are letters of which case, and equality.
    Letters,
}

/// A function's promises, beside its volatility and strictness.
#[derive(Clone, Copy, Debug)]
pub struct Properties {
    pub failure: Failure,
    /// Whether nothing but its result tells of its arguments, so that it may see rows that a view hides.
    pub leakproof: bool,
    pub reads: Resources,
    pub changes: Resources,
    /// Whether equal arguments give equal results. `scale` does not, since 1.0 equals 1.00.
    pub respects_equality: bool,
    /// Whether a call on short arguments is sure to be short, and never waits, recurses or takes much memory. Only such
    /// a function is part of a predicate lock, which writers test while they hold a page's latch.
    pub safe_under_latch: bool,
    /// The cost of a call, where an addition's is 1.
    pub cost: f64,
    pub semantics: Option<Semantics>,
    pub scalar_form: Option<ScalarForm>,
    pub collating: Option<Collating>,
}

impl Default for Properties {
    fn default() -> Properties {
        Properties {
            failure: Failure::Possible,
            leakproof: false,
            reads: Resources::empty(),
            changes: Resources::empty(),
            respects_equality: false,
            safe_under_latch: false,
            cost: 1.0,
            semantics: None,
            scalar_form: None,
            collating: None,
        }
    }
}

impl Properties {
    /// Those of a routine in SQL or PL/pgSQL. Any may raise a notice or read a setting, whatever it is declared as.
    pub fn of_routine(volatility: Volatility) -> Properties {
        let (reads, changes) = match volatility {
            Volatility::Immutable => (Resources::CATALOG, Resources::NOTICES),
            Volatility::Stable => (Resources::all() - Resources::TABLES - Resources::NOTICES, Resources::NOTICES),
            Volatility::Volatile => (Resources::all(), Resources::all() - Resources::FORMATS - Resources::CATALOG),
        };
        Properties { reads, changes, ..Properties::default() }
    }

    /// Whether it can be seen, afterwards, that a call was made. A draw from an unseeded generator cannot.
    pub fn has_effects(&self) -> bool {
        !(self.changes - Resources::RANDOM).is_empty()
    }
}

/// The marks of a declaration, which can be chained.
impl Function {
    /// Its result depends on the formats, the transaction's clocks or the catalog.
    pub fn stable(&mut self) -> &mut Self {
        self.volatility = Volatility::Stable;
        self.reading(Resources::FORMATS | Resources::CATALOG)
    }

    pub fn reading(&mut self, resources: Resources) -> &mut Self {
        self.properties.reads |= resources;
        self
    }

    pub fn changing(&mut self, resources: Resources) -> &mut Self {
        self.properties.changes |= resources;
        self
    }

    /// It acts on the server, or shows what the server is doing.
    pub fn volatile(&mut self) -> &mut Self {
        self.unpredictable().reading(Resources::all()).changing(Resources::OTHER)
    }

    /// Each call may give another result, though none affects another, as with a clock.
    pub fn unpredictable(&mut self) -> &mut Self {
        self.volatility = Volatility::Volatile;
        self
    }

    /// It draws from the session's generator.
    pub fn random(&mut self) -> &mut Self {
        self.unpredictable().changing(Resources::RANDOM)
    }

    /// The function is called on NULL arguments too.
    pub fn lax(&mut self) -> &mut Self {
        self.strict = false;
        self
    }

    pub fn infallible(&mut self) -> &mut Self {
        self.properties.failure = Failure::Never;
        self
    }

    /// See [`Failure::ByArgument`].
    pub fn failing_by(&mut self, argument: usize) -> &mut Self {
        self.properties.failure = Failure::ByArgument(argument);
        self
    }

    pub fn leakproof(&mut self) -> &mut Self {
        self.properties.leakproof = true;
        self.infallible()
    }

    pub fn respecting_equality(&mut self) -> &mut Self {
        self.properties.respects_equality = true;
        self
    }

    /// See [`Properties::safe_under_latch`].
    pub fn safe_under_latch(&mut self) -> &mut Self {
        self.properties.safe_under_latch = true;
        self
    }

    pub fn known_as(&mut self, semantics: Semantics) -> &mut Self {
        self.properties.semantics = Some(semantics);
        self
    }

    /// Its result depends on its arguments' collation, which it finds in their types.
    pub fn collating(&mut self, need: Collating) -> &mut Self {
        self.properties.collating = Some(need);
        self
    }

    /// See [`ScalarForm`].
    pub fn in_form(&mut self, form: ScalarForm) -> &mut Self {
        self.properties.scalar_form = Some(form);
        self
    }

    /// Its [`ScalarForm`] is this operation.
    pub fn computing(&mut self, operation: Arithmetic) -> &mut Self {
        self.in_form(ScalarForm::Arithmetic(operation))
    }

    /// An operator that matches a text with a pattern.
    pub fn matching(&mut self, syntax: PatternSyntax, negated: bool, ignores_case: bool) -> &mut Self {
        let needs_letters = ignores_case || syntax == PatternSyntax::Regex;
        self.collating(if needs_letters { Collating::Letters } else { Collating::Equality });
        self.failing_by(1).known_as(Semantics::Match { syntax, negated, ignores_case })
    }

    pub fn is(&self, semantics: Semantics) -> bool {
        self.properties.semantics == Some(semantics)
    }

    /// Whether it is an aggregate whose result, rounding aside, is the same in whatever order its rows come.
    pub fn ignores_order(&self) -> bool {
        use Semantics::{Average, Count, Maximum, Minimum, Sum};
        matches!(self.properties.semantics, Some(Count | Sum | Average | Minimum | Maximum))
    }

    /// Whether a call needs nothing but its arguments, so that any thread may make it and a plan may keep its result.
    pub fn is_self_contained(&self) -> bool {
        self.volatility == Volatility::Immutable && self.properties.reads.is_empty()
    }
}
