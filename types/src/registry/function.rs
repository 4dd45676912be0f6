//! A function's signature and body, and how one is called on a batch.

use std::borrow::Cow;

use super::{CallSite, Properties, Semantics};
use crate::Data;
use crate::array::Array;
use crate::interrupt::{COUNTED_SIZE, interruptible, over, spend, spend_if_large};
use crate::{Column, CompareOp, Datum, Environment, Field, KeyOrder, Layout, Numeric, Oid, Result, Type, Value};

/// What a call site fixes: the actual types, with every polymorphic one resolved.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub environment: &'a dyn Environment,
    pub arguments: &'a [Type],
    pub result: Type,
    /// The result's type modifier, which only casts read.
    pub typmod: i32,
    /// The column definition list of a function that returns `record`, as in `AS t(a int)`.
    pub columns: &'a [Field],
    /// What is kept from one call to the next. Without it, an argument is prepared, or looked up, for each batch.
    pub site: Option<&'a CallSite>,
}

impl<'a> Call<'a> {
    #[inline]
    pub fn new(environment: &'a dyn Environment, arguments: &'a [Type], result: Type) -> Self {
        Self { environment, arguments, result, typmod: -1, columns: &[], site: None }
    }

    #[inline]
    pub fn with_typmod(self, typmod: i32) -> Self {
        Self { typmod, ..self }
    }

    /// The same call, made from a place that keeps its prepared argument.
    #[inline]
    pub fn at(self, site: &'a CallSite) -> Self {
        Self { site: Some(site), ..self }
    }
}

/// The arguments of a call, in one row.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub call: &'a Call<'a>,
    pub columns: &'a [&'a Column],
    pub row: usize,
}

impl<'a> Row<'a> {
    #[inline]
    pub fn environment(&self) -> &'a dyn Environment {
        self.call.environment
    }

    /// The number of arguments.
    #[inline]
    pub fn count(&self) -> usize {
        self.columns.len()
    }

    #[inline]
    pub fn ty(&self, index: usize) -> Type {
        self.call.arguments[index]
    }

    #[inline]
    pub fn is_null(&self, index: usize) -> bool {
        self.columns[index].is_null(self.row)
    }

    #[inline]
    pub fn bool(&self, index: usize) -> bool {
        self.columns[index].bool(self.row)
    }

    #[inline]
    pub fn int(&self, index: usize) -> i64 {
        self.columns[index].int(self.row)
    }

    pub fn oid(&self, index: usize) -> Oid {
        Oid(self.int(index) as u32)
    }

    #[inline]
    pub fn float(&self, index: usize) -> f64 {
        self.columns[index].float(self.row)
    }

    #[inline]
    pub fn numeric(&self, index: usize) -> &'a Numeric {
        self.columns[index].numeric(self.row)
    }

    #[inline]
    pub fn bytes(&self, index: usize) -> &'a [u8] {
        self.columns[index].bytes(self.row)
    }

    #[inline]
    pub fn text(&self, index: usize) -> &'a str {
        self.columns[index].text(self.row)
    }

    #[inline(always)]
    pub fn array(&self, index: usize) -> Array<'a> {
        Array::new(self.bytes(index))
    }

    /// An array whose elements compare by the argument's collation.
    #[inline(always)]
    pub fn collated_array(&self, index: usize) -> Array<'a> {
        let mut array = self.array(index);
        array.element.collation = self.ty(index).collation;
        array
    }

    #[inline]
    pub fn datum(&self, index: usize) -> Datum<'a> {
        self.columns[index].datum(self.row)
    }

    /// An argument that some overloads lack. NULL counts as absent.
    #[inline]
    pub fn optional(&self, index: usize) -> Option<Datum<'a>> {
        (index < self.count()).then(|| self.datum(index)).filter(|datum| !datum.is_null())
    }
}

/// What a row function may give as its result.
pub trait Output {
    fn push_to(self, out: &mut Column) -> Result<()>;
}

impl Column {
    /// Appends a row function's result.
    #[inline]
    pub fn put(&mut self, value: impl Output) -> Result<()> {
        value.push_to(self)
    }
}

macro_rules! outputs {
    ($($source:ty => |$value:ident, $out:ident| $push:expr,)*) => {
        $(impl Output for $source {
            #[inline]
            fn push_to(self, $out: &mut Column) -> Result<()> {
                let $value = self;
                $push;
                Ok(())
            }
        })*
    };
}

outputs! {
    bool => |value, out| out.push_bool(value),
    i32 => |value, out| out.push_int(value.into()),
    i64 => |value, out| out.push_int(value),
    usize => |value, out| out.push_int(value as i64),
    Oid => |value, out| out.push_int(value.0.into()),
    f64 => |value, out| out.push_float(value),
    Numeric => |value, out| out.push_numeric(value),
    &[u8] => |value, out| { crate::check_size(value.len())?; out.push_bytes(value) },
    &str => |value, out| value.as_bytes().push_to(out)?,
    String => |value, out| value.as_bytes().push_to(out)?,
    Vec<u8> => |value, out| value.as_slice().push_to(out)?,
    Datum<'_> => |value, out| out.push_datum(value),
    Value => |value, out| out.push_value(&value),
    () => |_void, out| out.push_bytes(&[]),
}

impl<T: Output> Output for Option<T> {
    #[inline]
    fn push_to(self, out: &mut Column) -> Result<()> {
        match self {
            Some(value) => value.push_to(out),
            None => Datum::Null.push_to(out),
        }
    }
}

/// Fills an empty `out` with `rows` results. It meets NULLs and constant columns itself.
pub type Kernel = fn(&Call<'_>, &[&Column], usize, &mut Column) -> Result<()>;

/// Appends one result. A strict function is not called on a row with a NULL argument.
pub type RowFunction = fn(&Row<'_>, &mut Column) -> Result<()>;

/// Starts the rows that one call of a set-returning function gives.
pub type SetFunction = fn(&Row<'_>) -> Result<Box<dyn RowSource>>;

/// The second argument is an ordered-set aggregate's `WITHIN GROUP` order, and is empty for any other.
pub type AccumulatorFactory = fn(&Call<'_>, &[KeyOrder]) -> Box<dyn Accumulator>;

/// The rows of one call of a set-returning function.
pub trait RowSource: Send {
    /// Appends up to `limit` rows and says how many; zero means the end. `out` has one column for each of the
    /// function's [`outputs`](Function::outputs) or of the call's column definitions, or else just one.
    fn fill(&mut self, environment: &dyn Environment, limit: usize, out: &mut [Column]) -> Result<usize>;
}

/// The state of one aggregate, for any number of groups numbered from zero.
///
/// It skips NULLs itself where the aggregate does. The caller applies DISTINCT, ORDER BY and FILTER.
pub trait Accumulator: Send + std::any::Any {
    /// Sets the number of groups. New groups are empty; `resize(0)` forgets everything.
    fn resize(&mut self, groups: usize);

    /// Adds row `i` of the arguments to group `groups[i]`.
    fn update(&mut self, call: &Call<'_>, groups: &[u32], arguments: &[&Column]) -> Result<()>;

    /// Adds a range of rows to one group.
    fn update_group(
        &mut self,
        call: &Call<'_>,
        group: u32,
        arguments: &[&Column],
        rows: std::ops::Range<usize>,
    ) -> Result<()>;

    /// Takes back rows that were added, as a window's frame slides. False means that nothing changed, and that the
    /// caller has to start the group again.
    fn retract(&mut self, _group: u32, _arguments: &[&Column], _rows: std::ops::Range<usize>) -> bool {
        false
    }

    /// Whether it has [`Accumulator::combine`], and gives exactly the same result however its rows are shared out among
    /// groups that are then combined in order. A sum of floats does not.
    fn can_combine(&self) -> bool {
        false
    }

    /// Adds the rows of group `from`, which stays as it is, after those of group `into`.
    fn combine(&mut self, _call: &Call<'_>, _into: u32, _from: u32) -> Result<()> {
        Err(crate::Error::internal("the aggregate's groups cannot be combined"))
    }

    /// Adds group `i` of `other`, which the same call made, to group `groups[i]`. `other` is left unspecified.
    fn merge(&mut self, call: &Call<'_>, other: &mut dyn Accumulator, groups: &[u32]) -> Result<()>;

    /// Appends the results of a range of groups. More rows may be added afterwards.
    fn finish(&mut self, call: &Call<'_>, groups: std::ops::Range<usize>, out: &mut Column) -> Result<()>;

    /// Frees what a range of groups holds, which leaves them empty.
    fn forget(&mut self, groups: std::ops::Range<usize>);

    fn memory_size(&self) -> usize;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AggregateKind {
    Plain,
    /// Takes `WITHIN GROUP`. Its first `direct` arguments are the direct ones, and it sorts the others itself.
    OrderedSet {
        direct: usize,
    },
    /// Like `OrderedSet`, with one direct argument of the same type for each sort key.
    Hypothetical,
}

/// The window functions, which the executor computes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum WindowFunction {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    Ntile,
    Lag,
    Lead,
    FirstValue,
    LastValue,
    NthValue,
}

#[derive(Clone, Copy, Debug)]
pub enum Body {
    Kernel(Kernel),
    Row(RowFunction),
    /// A comparison of two values whose types share their keys.
    Compare(CompareOp),
    Set(SetFunction),
    Aggregate(AggregateKind, AccumulatorFactory),
    Window(WindowFunction),
    /// The catalog has it, under the function's OID, and the session runs it.
    Routine {
        returns_set: bool,
    },
    /// It needs the session, so the server keeps its code, under this number. See [`ServerFunctions`].
    Server(ServerForm, usize),
}

/// Which of [`ServerFunctions`]' methods runs a function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerForm {
    Row,
    Kernel,
    Set,
}

/// Runs the functions that need the session. Each method takes the number in a [`Body::Server`].
pub trait ServerFunctions {
    /// As a [`RowFunction`].
    fn call_row(&self, number: usize, arguments: &Row<'_>, out: &mut Column) -> Result<()>;

    /// As a [`Kernel`].
    fn call_kernel(
        &self,
        number: usize,
        call: &Call<'_>,
        arguments: &[&Column],
        rows: usize,
        out: &mut Column,
    ) -> Result<()>;

    /// As a [`SetFunction`].
    fn start_set(&self, number: usize, arguments: &Row<'_>) -> Result<Box<dyn RowSource>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Volatility {
    Immutable,
    /// Fixed within a statement. Such a call is never folded into a cached plan.
    Stable,
    Volatile,
}

/// How a function takes a varying number of arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variadic {
    No,
    /// The last entry of `arguments` stands for one or more of that type, and they are passed one by one.
    Each,
    /// The twin that [`Function::with_variadic_array`] gives: its last argument is an array of them.
    Array,
}

#[derive(Clone, Debug)]
pub struct Function {
    pub oid: Oid,
    pub name: Cow<'static, str>,
    pub arguments: Vec<Type>,
    /// One for each argument; empty where it has no name.
    pub argument_names: Vec<&'static str>,
    /// The text forms of the last arguments' defaults. The caller passes them like any other argument.
    pub defaults: Vec<&'static str>,
    pub variadic: Variadic,
    /// For a set-returning function, the type of each row.
    pub result: Type,
    /// The OUT parameters. With several, `result` is `record`; a scalar function then returns them as one record.
    pub outputs: Vec<Field>,
    /// Whether a NULL argument gives NULL, or no rows.
    pub strict: bool,
    pub volatility: Volatility,
    pub properties: Properties,
    pub body: Body,
    /// Whether a database defines it, for a user or an extension, so that its OID is that of a routine there.
    pub is_in_catalog: bool,
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || (self.is_in_catalog && other.is_in_catalog && self.oid == other.oid)
    }
}

impl Eq for Function {}

/// Rows between checks for cancellation, in functions that run row by row.
const INTERRUPT_INTERVAL: usize = 256;

/// Whether a column may hold values that are worth counting the work on.
#[inline]
fn may_be_costly(column: &Column) -> bool {
    match column.data() {
        Data::Numeric(values) => values.iter().any(|value| value.cost() >= COUNTED_SIZE),
        _ => column.widest() >= COUNTED_SIZE,
    }
}

impl Function {
    pub fn is_scalar(&self) -> bool {
        matches!(self.body, Body::Kernel(_) | Body::Row(_) | Body::Compare(_) | Body::Routine { returns_set: false })
            || matches!(self.body, Body::Server(ServerForm::Row | ServerForm::Kernel, _))
    }

    pub fn is_routine(&self) -> bool {
        matches!(self.body, Body::Routine { .. })
    }

    pub fn returns_set(&self) -> bool {
        matches!(self.body, Body::Set(_) | Body::Routine { returns_set: true } | Body::Server(ServerForm::Set, _))
    }

    pub fn aggregate_kind(&self) -> Option<AggregateKind> {
        if let Body::Aggregate(kind, _) = self.body { Some(kind) } else { None }
    }

    pub fn window_function(&self) -> Option<WindowFunction> {
        if let Body::Window(function) = self.body { Some(function) } else { None }
    }

    /// The function to call for `f(..., VARIADIC array)`.
    pub fn with_variadic_array(&self) -> Option<&'static Function> {
        super::registry().variadic_twins.get(&self.oid).copied()
    }

    /// Replaces `out`, which has the result's layout, with a scalar function's results.
    ///
    /// `out` comes back constant when the result is the same for every row.
    #[inline]
    pub fn evaluate(&self, call: &Call<'_>, arguments: &[&Column], rows: usize, out: &mut Column) -> Result<()> {
        self.evaluate_within(usize::MAX, call, arguments, rows, out).map(drop)
    }

    /// As [`Function::evaluate`], but it gives up, with false, if rows are left when the results pass `most_bytes`.
    pub fn evaluate_within(
        &self,
        most_bytes: usize,
        call: &Call<'_>,
        arguments: &[&Column],
        rows: usize,
        out: &mut Column,
    ) -> Result<bool> {
        out.clear();
        if rows == 0 {
            return Ok(true);
        }
        if self.strict && arguments.iter().any(|argument| argument.is_constant() && argument.is_null(0)) {
            out.set_constant_value(&Value::Null);
            return Ok(true);
        }
        let constant = self.volatility != Volatility::Volatile && arguments.iter().all(|column| column.is_constant());
        let rows = if constant { 1 } else { rows };
        match call.site {
            Some(site) => site.begin_batch(),
            None if rows > 1 => {
                return self.evaluate_within(most_bytes, &call.at(&CallSite::default()), arguments, rows, out);
            }
            None => {}
        }
        match self.body {
            Body::Kernel(kernel) => kernel(call, arguments, rows, out)?,
            Body::Row(function) => self.evaluate_rows(function, most_bytes, call, arguments, rows, out)?,
            Body::Routine { returns_set: false } => {
                let run = |row: &Row<'_>, out: &mut Column| call.environment.call_routine(self.oid, row, out);
                self.evaluate_rows(run, most_bytes, call, arguments, rows, out)?
            }
            Body::Server(ServerForm::Row, number) => {
                let server = call.environment.server_functions()?;
                let run = |row: &Row<'_>, out: &mut Column| server.call_row(number, row, out);
                self.evaluate_rows(run, most_bytes, call, arguments, rows, out)?
            }
            Body::Server(ServerForm::Kernel, number) => {
                call.environment.server_functions()?.call_kernel(number, call, arguments, rows, out)?
            }
            Body::Compare(op) => {
                crate::compare(op, call.arguments[0], arguments[0], arguments[1], rows, call.environment, out)?
            }
            _ => return Err(crate::Error::internal(format!("{} is not a scalar function", self.name))),
        }
        if constant {
            out.set_constant(true);
        }
        Ok(most_bytes == usize::MAX || out.len() >= rows || out.is_constant())
    }

    /// Calls a scalar function once, as constant folding does.
    pub fn evaluate_values(&self, call: &Call<'_>, arguments: &[Value]) -> Result<Value> {
        let constant = |(ty, value): (&Type, &Value)| Column::constant(ty.layout(), value);
        let columns: Vec<Column> = call.arguments.iter().zip(arguments).map(constant).collect();
        let mut out = Column::of(call.result);
        interruptible(call.environment, || self.evaluate(call, &columns.iter().collect::<Vec<_>>(), 1, &mut out))?;
        Ok(out.value(0))
    }

    fn evaluate_rows(
        &self,
        function: impl Fn(&Row<'_>, &mut Column) -> Result<()> + Copy,
        most_bytes: usize,
        call: &Call<'_>,
        columns: &[&Column],
        rows: usize,
        out: &mut Column,
    ) -> Result<()> {
        let skips_nulls = self.strict && columns.iter().any(|column| column.has_nulls());
        let is_costly = columns.iter().any(|column| may_be_costly(column));
        for row in 0..rows {
            if out.widest() >= COUNTED_SIZE && out.memory_size() > most_bytes {
                break;
            }
            if is_costly {
                spend(columns.iter().map(|column| column.datum(row).cost()).sum())?;
            }
            if row % INTERRUPT_INTERVAL == INTERRUPT_INTERVAL - 1 {
                call.environment.check_interrupt()?;
            }
            if skips_nulls && columns.iter().any(|column| column.is_null(row)) {
                out.push_null();
            } else if self.variadic == Variadic::Array {
                self.spread(function, &Row { call, columns, row }, out)?;
            } else {
                function(&Row { call, columns, row }, out)?;
            }
        }
        Ok(())
    }

    /// Calls `function` with the elements of the last argument as arguments of their own.
    fn spread(
        &self,
        function: impl Fn(&Row<'_>, &mut Column) -> Result<()>,
        row: &Row<'_>,
        out: &mut Column,
    ) -> Result<()> {
        let last = row.count() - 1;
        let mut types = row.call.arguments[..last].to_vec();
        let mut values: Vec<(Layout, Value)> =
            (0..last).map(|i| (types[i].layout(), row.datum(i).to_value())).collect();
        if !row.ty(last).is_array() {
            crate::bail!(DATATYPE_MISMATCH, "VARIADIC argument must be an array");
        }
        if !row.is_null(last) {
            let array = row.array(last);
            over(array.iter(), |all| values.extend(all.map(|element| (array.element.layout(), element.to_value()))))?;
            types.resize(values.len(), array.element);
        } else if !self.is(Semantics::Format) {
            return out.put(Datum::Null);
        }
        if self.strict && values.iter().any(|(_, value)| value.is_null()) {
            return out.put(Datum::Null);
        }
        let columns: Vec<Column> =
            over(values.iter(), |all| all.map(|(layout, value)| Column::constant(*layout, value)).collect())?;
        let call = Call { arguments: &types, site: None, ..*row.call };
        function(&Row { call: &call, columns: &columns.iter().collect::<Vec<_>>(), row: 0 }, out)
    }

    /// Starts a set-returning function on one row of its arguments. `None` means no rows.
    pub fn start(&self, call: &Call<'_>, columns: &[&Column], row: usize) -> Result<Option<Box<dyn RowSource>>> {
        if self.strict && columns.iter().any(|column| column.is_null(row)) {
            return Ok(None);
        }
        spend_if_large(columns.iter().map(|column| column.width(row)).sum())?;
        call.site.inspect(|site| site.begin_batch());
        let arguments = Row { call, columns, row };
        match self.body {
            Body::Set(function) => function(&arguments).map(Some),
            Body::Routine { returns_set: true } => call.environment.start_routine(self.oid, &arguments).map(Some),
            Body::Server(ServerForm::Set, number) => {
                call.environment.server_functions()?.start_set(number, &arguments).map(Some)
            }
            _ => Err(crate::Error::internal(format!("{} does not return a set", self.name))),
        }
    }

    /// An aggregate's state, with no groups yet. `orders` is the `WITHIN GROUP` order, if there is one.
    pub fn accumulator(&self, call: &Call<'_>, orders: &[KeyOrder]) -> Result<Box<dyn Accumulator>> {
        match self.body {
            Body::Aggregate(_, create) => Ok(create(call, orders)),
            _ => Err(crate::Error::internal(format!("{} is not an aggregate", self.name))),
        }
    }
}

/// A set-returning function's rows, all computed beforehand.
pub struct StoredRows {
    columns: Vec<Column>,
    next: usize,
}

impl StoredRows {
    pub fn boxed(columns: Vec<Column>) -> Box<dyn RowSource> {
        Box::new(StoredRows { columns, next: 0 })
    }
}

impl RowSource for StoredRows {
    fn fill(&mut self, _: &dyn Environment, limit: usize, out: &mut [Column]) -> Result<usize> {
        // The rows are copied, so a few large ones are enough for one call.
        let widest: usize = self.columns.iter().map(Column::widest).sum();
        let count =
            limit.min(1 + (1 << 20) / widest.max(1)).min(self.columns.first().map_or(0, Column::len) - self.next);
        let takes_all = count > 0 && count == self.columns[0].len();
        for (to, from) in out.iter_mut().zip(&mut self.columns) {
            if takes_all && to.is_empty() && !from.is_constant() && from.memory_size() >= COUNTED_SIZE {
                std::mem::swap(to, from);
            } else {
                to.extend_from(from, self.next..self.next + count);
            }
        }
        if takes_all {
            self.columns.clear();
            return Ok(count);
        }
        self.next += count;
        Ok(count)
    }
}
