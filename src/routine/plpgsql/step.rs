//! The steps that an expression is lowered to, and their interpreter.
//!
//! A step writes its result only once it cannot fail, so that its target may be a variable, and even its own operand.
//! Where the target is the first operand of a concatenation or of a change to an array, the value is changed in place.
//! Only a `handover` that fails leaves its target changed.

use cottle_types::interrupt::over;
use cottle_types::{
    Arithmetic, Array, Call, CallSite, CompareOp, Datum, Dimension, Error, FunctionHandle, Measure, Numeric, Result,
    Type, check_size, compare_datums, compare_floats, error, forms,
};

use super::register::{Register, Registers, Word};
use super::variable::Variables;
use super::{arithmetic, array, handover};
use crate::statement::SessionState;

/// The most bytes in an integer's text.
const LONGEST_INTEGER: usize = 20;

/// A call of any scalar function.
pub(super) struct FunctionCall {
    pub function: FunctionHandle,
    pub arguments: Box<[Register]>,
    pub types: Box<[Type]>,
    pub result: Type,
    pub typmod: i32,
    pub to: Register,
    /// Keeps a pattern or a template that the function has parsed.
    pub site: CallSite,
}

/// Arithmetic that is done without a call where it can be. With one operand, `left` and `right` are the same.
pub(super) struct Operation {
    pub operation: Arithmetic,
    /// For an integer result, the bits of an `i64` that its type does not use.
    pub spare: u8,
    pub left: Register,
    pub right: Register,
    pub to: Register,
    /// What computes the cases that are not ordinary.
    pub call: Box<FunctionCall>,
}

/// Is NULL if either side is.
#[derive(Clone, Copy)]
pub(super) struct Comparison {
    pub op: CompareOp,
    pub left: Register,
    pub right: Register,
    pub to: Register,
}

/// An operand of a concatenation.
#[derive(Clone, Copy)]
pub(super) struct Part {
    pub register: Register,
    /// Whether it is an integer, which stands for its digits.
    pub is_integer: bool,
}

/// One step. A `target` is the position of a later step, or the end.
#[repr(u8)]
pub(super) enum Step {
    Integer(Operation),
    Float(Operation),
    Numeric(Operation),
    IntegerToFloat(Operation),
    IntegerToNumeric(Operation),
    FloatToInteger(Operation),
    /// Of integers or of booleans.
    CompareIntegers(Comparison),
    CompareFloats(Comparison),
    CompareValues(Comparison, Type),
    /// Of integers: `right` if it compares so with `left` or if that is NULL, and otherwise `left`.
    Extreme(Comparison),
    /// Equality for which NULL is a value.
    NotDistinct(Comparison, Type),
    /// Whether `left` equals an element of `right`.
    InArray(Comparison, Type),
    Not {
        from: Register,
        to: Register,
    },
    IsNull {
        from: Register,
        to: Register,
    },
    IsTrue {
        from: Register,
        to: Register,
    },
    CopyWord {
        from: Register,
        to: Register,
    },
    Copy {
        from: Register,
        to: Register,
    },
    Jump {
        target: usize,
    },
    JumpUnlessTrue {
        condition: Register,
        target: usize,
    },
    JumpIfNull {
        value: Register,
        target: usize,
    },
    /// Takes one operand into an AND or an OR. It jumps if the operand is `decisive`, and so settles the result.
    Connect {
        operand: Register,
        decisive: bool,
        to: Register,
        target: usize,
    },
    Call(Box<FunctionCall>),
    /// A call of a routine that may take its argument at this position, which is the target, away.
    HandOver(usize, Box<FunctionCall>),
    Concatenate {
        parts: Box<[Part]>,
        to: Register,
    },
    /// A concatenation whose first operand, which `parts` leaves out, is its target.
    Append {
        parts: Box<[Part]>,
        to: Register,
    },
    /// The same for its last operand.
    Prepend {
        parts: Box<[Part]>,
        to: Register,
    },
    /// The calls of these seven have the scalar forms of the same names. The last five change their targets in place.
    Element(Box<FunctionCall>),
    Measure(Measure, Box<FunctionCall>),
    SetElement(Box<FunctionCall>),
    SetSlice(Box<FunctionCall>),
    AppendElement(Box<FunctionCall>),
    PrependElement(Box<FunctionCall>),
    AppendArray(Box<FunctionCall>),
    /// Comes before an array variable is read whole.
    Flatten(Register),
    /// Comes before a field's register is read.
    ReadField {
        variable: usize,
        field: usize,
    },
    /// Comes after a field's register is written.
    ChangeField {
        variable: usize,
        field: usize,
    },
    /// Puts a row variable's value together, in the variable's own register.
    PackRow {
        variable: usize,
    },
    RowText {
        variable: usize,
        to: Register,
    },
    /// Fails if the value is NULL, since the variable of this name may not be.
    RefuseNull {
        value: Register,
        name: Box<str>,
    },
}

/// The error for a variable that is declared NOT NULL.
#[cold]
pub(super) fn null_refused(name: &str) -> Error {
    error!(NULL_VALUE_NOT_ALLOWED, "null value cannot be assigned to variable \"{name}\" declared NOT NULL")
}

/// Runs an expression's steps. Those that work on words are here, and the others are kept out of the way.
#[inline]
pub(super) fn run(steps: &[Step], variables: &mut Variables, state: &SessionState) -> Result<()> {
    let mut next = 0;
    while let Some(step) = steps.get(next) {
        next += 1;
        let registers = &mut variables.registers;
        match *step {
            Step::Integer(ref it) => it.on_words(registers, state, |a, b| {
                arithmetic::on_integers(it.operation, it.spare, a.int(), b.int()).map(Word::from)
            })?,
            Step::Float(ref it) => it.on_words(registers, state, |a, b| {
                arithmetic::on_floats(it.operation, a.float(), b.float()).map(Word::from)
            })?,
            Step::IntegerToFloat(ref it) => it.on_words(registers, state, |a, _| Some((a.int() as f64).into()))?,
            Step::CompareIntegers(it) => it.on_words(registers, |a, b| a.int().cmp(&b.int())),
            Step::CompareFloats(it) => it.on_words(registers, |a, b| compare_floats(a.float(), b.float())),
            Step::Extreme(Comparison { op, left, right, to }) => {
                let (left, right) = (registers.word(left), registers.word(right));
                let takes_right = left.is_null || (!right.is_null && op.holds(right.int().cmp(&left.int())));
                registers.set_word(to, if takes_right { right } else { left });
            }
            Step::Element(ref call) => call.element(registers)?,
            Step::SetElement(ref call) if registers.set_element(call.to, &call.arguments[2..], call.arguments[0]) => {}
            Step::AppendElement(ref call) if registers.push_element(call.to, call.arguments[1]) => {}
            Step::Not { from, to } => {
                let word = registers.word(from);
                registers.set_word(to, Word { bits: word.bits ^ 1, ..word });
            }
            Step::IsNull { from, to } => registers.set_word(to, registers.is_null(from)),
            Step::IsTrue { from, to } => registers.set_word(to, registers.word(from).is_true()),
            Step::CopyWord { from, to } => registers.set_word(to, registers.word(from)),
            Step::Jump { target } => next = target,
            Step::JumpUnlessTrue { condition, target } if !registers.word(condition).is_true() => next = target,
            Step::JumpIfNull { value, target } if registers.is_null(value) => next = target,
            Step::JumpUnlessTrue { .. } | Step::JumpIfNull { .. } => {}
            Step::Connect { operand, decisive, to, target } => {
                let word = registers.word(operand);
                if word.is_null {
                    registers.set_word(to, word);
                } else if word.is_true() == decisive {
                    registers.set_word(to, word);
                    next = target;
                }
            }
            _ => run_other(step, variables, state)?,
        }
    }
    Ok(())
}

#[inline(never)]
fn run_other(step: &Step, variables: &mut Variables, state: &SessionState) -> Result<()> {
    let registers = &mut variables.registers;
    match step {
        Step::FloatToInteger(it) => {
            it.on_words(registers, state, |a, _| arithmetic::round(a.float(), it.spare).map(Word::from))?
        }
        Step::Numeric(it) if registers.is_null(it.left) || registers.is_null(it.right) => registers.set_null(it.to),
        Step::Numeric(it) => {
            match arithmetic::on_numerics(it.operation, registers.numeric(it.left), registers.numeric(it.right)) {
                Some(result) => registers.set_numeric(it.to, result),
                None => it.call.run(registers, state)?,
            }
        }
        Step::IntegerToNumeric(it) if registers.is_null(it.left) => registers.set_null(it.to),
        Step::IntegerToNumeric(it) => registers.set_numeric(it.to, Numeric::from(registers.word(it.left).int())),
        Step::CompareValues(it, _) if registers.is_null(it.left) || registers.is_null(it.right) => {
            registers.set_word(it.to, Word::NULL)
        }
        Step::CompareValues(it, ty) | Step::NotDistinct(it, ty) => {
            let order = compare_datums(*ty, &registers.datum(it.left), &registers.datum(it.right), state)?;
            registers.set_word(it.to, it.op.holds(order));
        }
        Step::InArray(it, ty) => registers.set_word(it.to, is_in_array(it, *ty, registers, state)?),
        Step::Copy { from, to } => registers.copy(*from, *to)?,
        Step::Call(call) => call.run(registers, state)?,
        Step::HandOver(position, call) => handover::call(call, *position, registers, state)?,
        Step::Concatenate { parts, to } => match length_of(parts, registers) {
            None => registers.set_null(*to),
            Some(length) => registers.fill(*to, |registers, out| {
                check_size(length)?;
                out.push_with(|buffer| {
                    write_parts(parts, registers, buffer);
                    Ok(())
                })
            })?,
        },
        Step::Append { parts, to } => match length_of(parts, registers).filter(|_| !registers.is_null(*to)) {
            None => registers.set_null(*to),
            Some(length) => registers.append(*to, length, |registers, buffer| write_parts(parts, registers, buffer))?,
        },
        Step::Prepend { parts, to } => match length_of(parts, registers).filter(|_| !registers.is_null(*to)) {
            None => registers.set_null(*to),
            Some(length) => registers.append(*to, length, |registers, buffer| {
                let own = buffer.len();
                write_parts(parts, registers, buffer);
                buffer.rotate_left(own);
            })?,
        },
        Step::Measure(measure, call) => {
            let number = call.arguments.get(1).map_or(Word::NULL, |number| registers.word(*number));
            let of = |dimensions: &[Dimension]| array::measure(*measure, dimensions, number);
            let result = match registers.expanded(call.arguments[0]) {
                Some(array) => of(array.dimensions()),
                None if registers.is_null(call.arguments[0]) => Word::NULL,
                None => of(Array::new(registers.bytes(call.arguments[0])).dimensions()),
            };
            registers.set_word(call.to, result);
        }
        Step::SetElement(call) if registers.patch_array(call.to, &call.arguments[2..], call.arguments[0])? => {}
        Step::AppendElement(call) if registers.patch_array(call.to, &[], call.arguments[1])? => {}
        Step::SetElement(call) => call.change_array(registers, state, set_element)?,
        Step::SetSlice(call) => call.change_array(registers, state, set_slice)?,
        Step::AppendElement(call) => call.change_array(registers, state, append_element)?,
        Step::PrependElement(call) if registers.prepend_element(call.to, call.arguments[0])? => {}
        Step::PrependElement(call) => call.run(registers, state)?,
        Step::AppendArray(call) => call.change_array(registers, state, append_array)?,
        Step::Flatten(register) => registers.flatten(*register)?,
        Step::ReadField { variable, field } => variables.read_field(*variable, *field).map(drop)?,
        Step::ChangeField { variable, field } => variables.note_change(*variable, *field),
        Step::PackRow { variable } => variables.pack_row(*variable)?,
        Step::RowText { variable, to } => variables.write_row_text(*variable, *to, state)?,
        Step::RefuseNull { value, name } if registers.is_null(*value) => return Err(null_refused(name)),
        Step::RefuseNull { .. } => {}
        _ => return Err(Error::internal("a step on words was taken for another")),
    }
    Ok(())
}

impl Operation {
    #[inline(always)]
    fn on_words(
        &self,
        registers: &mut Registers,
        state: &SessionState,
        compute: impl FnOnce(Word, Word) -> Option<Word>,
    ) -> Result<()> {
        let (left, right) = (registers.word(self.left), registers.word(self.right));
        let result = if left.is_null | right.is_null { Some(Word::NULL) } else { compute(left, right) };
        let Some(result) = result else { return self.call.run(registers, state) };
        registers.set_word(self.to, result);
        Ok(())
    }
}

impl Comparison {
    #[inline(always)]
    fn on_words(self, registers: &mut Registers, order: impl FnOnce(Word, Word) -> std::cmp::Ordering) {
        let (left, right) = (registers.word(self.left), registers.word(self.right));
        let bits = self.op.holds(order(left, right)).into();
        registers.set_word(self.to, Word { bits, is_null: left.is_null | right.is_null });
    }
}

impl FunctionCall {
    /// Calls the function in the ordinary way.
    #[inline(never)]
    pub fn run(&self, registers: &mut Registers, state: &SessionState) -> Result<()> {
        let call = Call::new(state, &self.types, self.result).with_typmod(self.typmod).at(&self.site);
        registers.call(&self.function, &call, &self.arguments, self.to)
    }

    fn element(&self, registers: &mut Registers) -> Result<()> {
        let whole = self.arguments[0];
        let locate = |registers: &Registers, dimensions: &[Dimension]| {
            array::position(dimensions, self.arguments[1..].iter().map(|subscript| registers.word(*subscript)))
        };
        if let Some(array) = registers.expanded(whole)
            && let Some(words) = array.words()
        {
            registers
                .set_word(self.to, locate(registers, array.dimensions()).map_or(Word::NULL, |index| words.get(index)));
            return Ok(());
        }
        let mut stored = None;
        registers.fill(self.to, |registers, out| {
            out.put(match registers.expanded(whole) {
                Some(array) => locate(registers, array.dimensions()).map(|index| array.get(index)),
                None if registers.is_null(whole) => None,
                None => {
                    let array = Array::new(registers.bytes(whole));
                    stored = Some((array.element, array.len())).filter(|_| Word::holds(array.element.layout()));
                    locate(registers, array.dimensions()).map(|index| array.get(index))
                }
            })
        })?;
        stored.map_or(Ok(()), |(element, count)| registers.note_use(whole, element, count))
    }

    /// Changes the target in place, or else calls the function.
    #[inline]
    fn change_array(
        &self,
        registers: &mut Registers,
        state: &SessionState,
        change: impl FnOnce(&mut array::ExpandedArray, &[Register], &Registers) -> Result<bool>,
    ) -> Result<()> {
        let element = self.result.element().ok_or_else(|| Error::internal("the result is not an array"))?;
        let is_done =
            registers.change_array(self.to, element, |array, registers| change(array, &self.arguments, registers))?;
        if is_done { Ok(()) } else { self.run(registers, state) }
    }
}

fn set_element(array: &mut array::ExpandedArray, arguments: &[Register], registers: &Registers) -> Result<bool> {
    let subscripts = &arguments[2..];
    let mut index = array::position(array.dimensions(), subscripts.iter().map(|at| registers.word(*at)));
    if let (None, [only]) = (index, subscripts)
        && !registers.is_null(*only)
    {
        let subscript = registers.word(*only).int();
        index = array.cover(subscript, subscript)?;
    }
    Ok(index.map(|index| array.set(index, &registers.datum(arguments[0]))).is_some())
}

/// Only a slice that has both bounds, of an array of one dimension, is set here.
fn set_slice(array: &mut array::ExpandedArray, arguments: &[Register], registers: &Registers) -> Result<bool> {
    let &[values, _, first, last] = arguments else { return Ok(false) };
    let bound = |at: Register| i32::try_from(registers.word(at).int()).ok().filter(|_| !registers.is_null(at));
    let (Some(first), Some(last), false) = (bound(first), bound(last), registers.is_null(values)) else {
        return Ok(false);
    };
    let (values, count) = (Array::new(registers.bytes(values)), i64::from(last) - i64::from(first) + 1);
    if !(1..=values.len() as i64).contains(&count) {
        return Ok(false);
    }
    cottle_types::spend(count as usize)?;
    let Some(start) = array.cover(first.into(), last.into())? else { return Ok(false) };
    values.iter().zip(start..start + count as usize).for_each(|(element, index)| array.set(index, &element));
    Ok(true)
}

fn append_element(array: &mut array::ExpandedArray, arguments: &[Register], registers: &Registers) -> Result<bool> {
    let Some(end) = array.end() else { return Ok(false) };
    Ok(array.cover(end, end)?.map(|index| array.set(index, &registers.datum(arguments[1]))).is_some())
}

fn append_array(array: &mut array::ExpandedArray, arguments: &[Register], registers: &Registers) -> Result<bool> {
    // An empty array takes on the other's bounds, which is the function's business.
    if array.count() == 0 {
        return Ok(false);
    }
    let added = (!registers.is_null(arguments[1])).then(|| Array::new(registers.bytes(arguments[1])));
    let Some(added) = added.filter(|added| !added.is_empty()) else { return Ok(true) };
    cottle_types::spend(added.len())?;
    let Some(first) = array.make_room_for(added.dimensions())? else { return Ok(false) };
    added.iter().zip(first..).for_each(|(element, index)| array.set(index, &element));
    Ok(true)
}

fn is_in_array(comparison: &Comparison, ty: Type, registers: &Registers, state: &SessionState) -> Result<Word> {
    let sought = registers.datum(comparison.left);
    let search = |elements: &mut dyn Iterator<Item = Datum<'_>>| -> Result<Word> {
        let mut answer = false.into();
        for element in elements {
            if sought.is_null() || element.is_null() {
                answer = Word::NULL;
            } else if compare_datums(ty, &sought, &element, state)?.is_eq() {
                return Ok(true.into());
            }
        }
        Ok(answer)
    };
    match registers.expanded(comparison.right) {
        Some(array)
            if let (Some(words), Datum::Int(sought)) = (array.words(), &sought)
                && !words.tags.contains(&array::NULL_TAG) =>
        {
            cottle_types::interrupt::spend_if_large(words.bits.len())?;
            Ok(words.bits.contains(&(*sought as u64)).into())
        }
        Some(array) => over((0..array.count()).map(|index| array.get(index)), |mut all| search(&mut all))?,
        None if registers.is_null(comparison.right) => Ok(Word::NULL),
        None => over(Array::new(registers.bytes(comparison.right)).iter(), |mut all| search(&mut all))?,
    }
}

/// A bound on the bytes in the parts, or `None` if any is NULL.
fn length_of(parts: &[Part], registers: &Registers) -> Option<usize> {
    let length = |part: &Part| if part.is_integer { LONGEST_INTEGER } else { registers.bytes(part.register).len() };
    parts.iter().map(|part| (!registers.is_null(part.register)).then(|| length(part))).sum()
}

fn write_parts(parts: &[Part], registers: &Registers, out: &mut Vec<u8>) {
    for part in parts {
        if part.is_integer {
            forms::integer::write(registers.word(part.register).int(), out);
        } else {
            out.extend_from_slice(registers.bytes(part.register));
        }
    }
}
