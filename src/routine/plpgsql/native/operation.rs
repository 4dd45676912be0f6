//! Turns steps into Cranelift's operations. No value here is NULL, since to read one is to leave the instruction.

use std::mem::offset_of;

use cottle_types::{Arithmetic, CompareOp, Layout, Measure};
use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::types::{F64, I8, I64};
use cranelift_codegen::ir::{Block, InstBuilder, MemFlagsData, Type, Value};
use cranelift_frontend::{FunctionBuilder, Variable};
use hashbrown::HashMap;

use super::{ArrayView, MOST_DIMENSIONS};
use crate::routine::plpgsql::arithmetic::LARGEST_ROUNDED;
use crate::routine::plpgsql::array::NULL_TAG;
use crate::routine::plpgsql::expression::Lowered;
use crate::routine::plpgsql::register::{Register, Registers, Word};
use crate::routine::plpgsql::step::{Comparison, FunctionCall, Operation, Step};

/// Memory that is aligned and is there.
const MEMORY: MemFlagsData = MemFlagsData::trusted();

/// The array that a step uses, with whether its elements are other than booleans, if they are words.
pub(super) fn array_of(step: &Step) -> Option<(Register, bool)> {
    let (call, position) = match step {
        Step::Element(call) | Step::Measure(_, call) => (call, 0),
        Step::SetElement(call) => (call, 1),
        _ => return None,
    };
    let layout = call.types[position].element()?.layout();
    let is_usable = Word::holds(layout) && call.arguments.len() - position - 1 <= MOST_DIMENSIONS;
    is_usable.then(|| (call.arguments[position], layout != Layout::Bool))
}

/// Whether machine code can do the ordinary case of a step.
pub(super) fn is_native(step: &Step) -> bool {
    match step {
        Step::Element(_) | Step::Measure(..) | Step::SetElement(_) => array_of(step).is_some(),
        Step::Integer(_)
        | Step::Float(_)
        | Step::IntegerToFloat(_)
        | Step::FloatToInteger(_)
        | Step::CompareIntegers(_)
        | Step::CompareFloats(_)
        | Step::Extreme(_)
        | Step::Not { .. }
        | Step::IsNull { .. }
        | Step::IsTrue { .. }
        | Step::CopyWord { .. }
        | Step::Jump { .. }
        | Step::JumpUnlessTrue { .. }
        | Step::JumpIfNull { .. }
        | Step::Connect { .. }
        | Step::RefuseNull { .. } => true,
        _ => false,
    }
}

fn integer_condition(op: CompareOp) -> IntCC {
    match op {
        CompareOp::Eq => IntCC::Equal,
        CompareOp::Ne => IntCC::NotEqual,
        CompareOp::Lt => IntCC::SignedLessThan,
        CompareOp::Le => IntCC::SignedLessThanOrEqual,
        CompareOp::Gt => IntCC::SignedGreaterThan,
        CompareOp::Ge => IntCC::SignedGreaterThanOrEqual,
    }
}

fn float_condition(op: CompareOp) -> FloatCC {
    match op {
        CompareOp::Eq => FloatCC::Equal,
        CompareOp::Ne => FloatCC::NotEqual,
        CompareOp::Lt => FloatCC::LessThan,
        CompareOp::Le => FloatCC::LessThanOrEqual,
        CompareOp::Gt => FloatCC::GreaterThan,
        CompareOp::Ge => FloatCC::GreaterThanOrEqual,
    }
}

/// Where a field of a register's word is, among all the words.
fn word_offset(register: Register, field: usize) -> i32 {
    (register.index() * size_of::<Word>() + field) as i32
}

/// Writes the operations of one function. A variable stays in its word, and an expression's own registers become
/// Cranelift's variables and constants.
pub(super) struct Emitter<'a> {
    pub builder: FunctionBuilder<'a>,
    registers: &'a Registers,
    /// The function's parameters.
    words: Value,
    views: Value,
    arrays: &'a [(Register, bool)],
    temporaries: HashMap<Register, Variable>,
    /// The block that leaves the present instruction to the interpreter.
    unusual: Option<Block>,
}

impl<'a> Emitter<'a> {
    /// `words` and `views` are the addresses of the registers' words and of the views of `arrays`.
    pub fn new(
        builder: FunctionBuilder<'a>,
        registers: &'a Registers,
        words: Value,
        views: Value,
        arrays: &'a [(Register, bool)],
    ) -> Self {
        Self { builder, registers, words, views, arrays, temporaries: HashMap::new(), unusual: None }
    }

    /// Goes on in an instruction's block.
    pub fn start_instruction(&mut self, block: Block, unusual: Block) {
        self.builder.switch_to_block(block);
        self.unusual = Some(unusual);
    }

    /// Goes to `otherwise` if the condition is zero.
    pub fn unless(&mut self, condition: Value, otherwise: Block) {
        let next = self.builder.create_block();
        self.builder.ins().brif(condition, next, &[], otherwise, &[]);
        self.builder.switch_to_block(next);
    }

    /// Leaves the instruction to the interpreter if the condition is zero.
    pub fn require(&mut self, condition: Value) {
        self.unusual.inspect(|unusual| self.unless(condition, *unusual));
    }

    fn require_zero(&mut self, value: Value) {
        let is_zero = self.builder.ins().icmp_imm_s(IntCC::Equal, value, 0);
        self.require(is_zero);
    }

    /// Leaves the instruction to the interpreter, and gives a value for the code that is never reached.
    fn give_up(&mut self, ty: Type) -> Value {
        let never = self.builder.ins().iconst(I64, 0);
        self.require(never);
        if ty == F64 { self.builder.ins().f64const(0.0) } else { never }
    }

    fn type_of(&self, register: Register) -> Type {
        if self.registers.layout(register) == Layout::Float { F64 } else { I64 }
    }

    fn constant(&self, register: Register) -> Option<Word> {
        self.registers.is_constant(register).then(|| self.registers.word(register))
    }

    /// One byte that says whether a register of any layout is NULL.
    fn is_null(&mut self, register: Register) -> Value {
        match self.constant(register) {
            Some(word) => self.builder.ins().iconst(I8, i64::from(word.is_null)),
            None if self.temporaries.contains_key(&register) => self.builder.ins().iconst(I8, 0),
            None => self.builder.ins().load(I8, MEMORY, self.words, word_offset(register, offset_of!(Word, is_null))),
        }
    }

    /// The value of a register that is not an expression's own, and is known not to be NULL.
    pub fn load(&mut self, register: Register) -> Value {
        let ty = self.type_of(register);
        self.builder.ins().load(ty, MEMORY, self.words, word_offset(register, offset_of!(Word, bits)))
    }

    /// A register's value. If that is NULL, the instruction is left to the interpreter.
    pub fn read(&mut self, register: Register) -> Value {
        let ty = self.type_of(register);
        match (self.constant(register), self.temporaries.get(&register)) {
            (Some(word), _) if word.is_null => self.give_up(ty),
            (Some(word), _) if ty == F64 => self.builder.ins().f64const(word.float()),
            (Some(word), _) => self.builder.ins().iconst(I64, word.int()),
            (None, Some(temporary)) => self.builder.use_var(*temporary),
            (None, None) => {
                let is_null = self.is_null(register);
                self.require_zero(is_null);
                self.load(register)
            }
        }
    }

    /// Gives a register a value of its own type.
    pub fn write(&mut self, register: Register, value: Value) {
        if let Some(temporary) = self.temporaries.get(&register) {
            return self.builder.def_var(*temporary, value);
        }
        let no = self.builder.ins().iconst(I8, 0);
        self.builder.ins().store(MEMORY, value, self.words, word_offset(register, offset_of!(Word, bits)));
        self.builder.ins().store(MEMORY, no, self.words, word_offset(register, offset_of!(Word, is_null)));
    }

    fn write_truth(&mut self, register: Register, truth: Value) {
        let value = self.builder.ins().uextend(I64, truth);
        self.write(register, value);
    }

    /// Emits all of an expression's steps, which [are native](is_native).
    pub fn steps(&mut self, lowered: &Lowered) {
        self.temporaries.clear();
        for &register in lowered.owned.iter().filter(|register| !self.registers.is_constant(**register)) {
            let ty = self.type_of(register);
            self.temporaries.insert(register, self.builder.declare_var(ty));
        }
        let mut targets: HashMap<usize, Block> = HashMap::new();
        for position in 0..=lowered.steps.len() {
            if let Some(block) = targets.remove(&position) {
                self.builder.ins().jump(block, &[]);
                self.builder.switch_to_block(block);
            }
            if let Some((stays, target)) = lowered.steps.get(position).and_then(|step| self.step(step)) {
                let block = *targets.entry(target).or_insert_with(|| self.builder.create_block());
                self.unless(stays, block);
            }
        }
    }

    /// For a jump, gives the condition on which it is not taken, and its target.
    fn step(&mut self, step: &Step) -> Option<(Value, usize)> {
        match *step {
            Step::Integer(ref it) => self.operation(it, Self::on_integers),
            Step::Float(ref it) => self.operation(it, Self::on_floats),
            Step::IntegerToFloat(ref it) => {
                self.operation(it, |this, _, a, _| this.builder.ins().fcvt_from_sint(F64, a))
            }
            Step::FloatToInteger(ref it) => self.operation(it, |this, it, a, _| {
                this.require_below(a, LARGEST_ROUNDED);
                let rounded = this.builder.ins().nearest(a);
                let integer = this.builder.ins().fcvt_to_sint_sat(I64, rounded);
                this.narrow(integer, it.spare)
            }),
            Step::CompareIntegers(Comparison { op, left, right, to }) => {
                let (left, right) = (self.read(left), self.read(right));
                let truth = self.builder.ins().icmp(integer_condition(op), left, right);
                self.write_truth(to, truth);
            }
            Step::CompareFloats(Comparison { op, left, right, to }) => {
                let (left, right) = (self.read(left), self.read(right));
                let has_no_nan = self.builder.ins().fcmp(FloatCC::Ordered, left, right);
                self.require(has_no_nan);
                let truth = self.builder.ins().fcmp(float_condition(op), left, right);
                self.write_truth(to, truth);
            }
            Step::Extreme(Comparison { op, left, right, to }) => {
                let (left, right) = (self.read(left), self.read(right));
                let takes_right = self.builder.ins().icmp(integer_condition(op), right, left);
                let extreme = self.builder.ins().select(takes_right, right, left);
                self.write(to, extreme);
            }
            Step::Not { from, to } => {
                let value = self.read(from);
                let truth = self.builder.ins().icmp_imm_s(IntCC::Equal, value, 0);
                self.write_truth(to, truth);
            }
            Step::IsNull { from, to } => {
                let truth = self.is_null(from);
                self.write_truth(to, truth);
            }
            Step::IsTrue { from, to } | Step::CopyWord { from, to } => {
                let value = self.read(from);
                self.write(to, value);
            }
            Step::RefuseNull { value, .. } => {
                let is_null = self.is_null(value);
                self.require_zero(is_null);
            }
            Step::Jump { target } => return Some((self.builder.ins().iconst(I8, 0), target)),
            Step::JumpUnlessTrue { condition, target } => return Some((self.read(condition), target)),
            Step::JumpIfNull { value, target } => {
                let is_null = self.is_null(value);
                return Some((self.builder.ins().icmp_imm_s(IntCC::Equal, is_null, 0), target));
            }
            Step::Connect { operand, decisive, to, target } => {
                // With no NULL among the operands, the last that is reached is the result.
                let value = self.read(operand);
                self.write(to, value);
                return Some((self.builder.ins().icmp_imm_s(IntCC::NotEqual, value, i64::from(decisive)), target));
            }
            _ => self.array_step(step),
        }
        None
    }

    fn operation(&mut self, it: &Operation, compute: impl FnOnce(&mut Self, &Operation, Value, Value) -> Value) {
        let a = self.read(it.left);
        let b = if it.right == it.left { a } else { self.read(it.right) };
        let result = compute(self, it, a, b);
        self.write(it.to, result);
    }

    /// The value with its `spare` high bits made copies of the sign below them.
    fn wrap(&mut self, value: Value, spare: u8) -> Value {
        let spare = self.builder.ins().iconst(I64, i64::from(spare));
        let raised = self.builder.ins().ishl(value, spare);
        self.builder.ins().sshr(raised, spare)
    }

    fn narrow(&mut self, value: Value, spare: u8) -> Value {
        if spare > 0 {
            let wrapped = self.wrap(value, spare);
            let fits = self.builder.ins().icmp(IntCC::Equal, wrapped, value);
            self.require(fits);
        }
        value
    }

    fn on_integers(&mut self, it: &Operation, a: Value, b: Value) -> Value {
        let ordinary = match it.operation {
            // Only a positive divisor is sure not to trap.
            Arithmetic::Divide | Arithmetic::Remainder => {
                Some(self.builder.ins().icmp_imm_s(IntCC::SignedGreaterThan, b, 0))
            }
            Arithmetic::Negate | Arithmetic::Absolute => {
                Some(self.builder.ins().icmp_imm_s(IntCC::NotEqual, a, i64::MIN))
            }
            Arithmetic::ShiftLeft | Arithmetic::ShiftRight => {
                Some(self.builder.ins().icmp_imm_s(IntCC::UnsignedLessThan, b, 64 - i64::from(it.spare)))
            }
            _ => None,
        };
        ordinary.inspect(|condition| self.require(*condition));
        let (ins, exact) = (self.builder.ins(), |value| (value, None));
        let flagged = |(value, overflow)| (value, Some(overflow));
        // The operands are no wider than the result, so a narrow result cannot overflow 64 bits.
        let (result, overflow) = match it.operation {
            Arithmetic::Add if it.spare > 0 => exact(ins.iadd(a, b)),
            Arithmetic::Subtract if it.spare > 0 => exact(ins.isub(a, b)),
            Arithmetic::Multiply if it.spare > 0 => exact(ins.imul(a, b)),
            Arithmetic::Add => flagged(ins.sadd_overflow(a, b)),
            Arithmetic::Subtract => flagged(ins.ssub_overflow(a, b)),
            Arithmetic::Multiply => flagged(ins.smul_overflow(a, b)),
            Arithmetic::Negate => exact(ins.ineg(a)),
            Arithmetic::Absolute => exact(ins.iabs(a)),
            Arithmetic::Convert => exact(a),
            Arithmetic::Divide => return ins.sdiv(a, b),
            Arithmetic::Remainder => return ins.srem(a, b),
            Arithmetic::BitAnd => return ins.band(a, b),
            Arithmetic::BitOr => return ins.bor(a, b),
            Arithmetic::BitXor => return ins.bxor(a, b),
            Arithmetic::ShiftRight => return ins.sshr(a, b),
            Arithmetic::ShiftLeft => {
                let shifted = ins.ishl(a, b);
                return self.wrap(shifted, it.spare);
            }
            Arithmetic::SquareRoot => return self.give_up(I64),
        };
        overflow.inspect(|overflow| self.require_zero(*overflow));
        self.narrow(result, it.spare)
    }

    /// Requires that a float is a number, of a magnitude below the limit.
    fn require_below(&mut self, value: Value, limit: f64) {
        let (magnitude, limit) = (self.builder.ins().fabs(value), self.builder.ins().f64const(limit));
        let is_below = self.builder.ins().fcmp(FloatCC::LessThan, magnitude, limit);
        self.require(is_below);
    }

    fn on_floats(&mut self, it: &Operation, a: Value, b: Value) -> Value {
        let ins = self.builder.ins();
        let result = match it.operation {
            Arithmetic::Add => ins.fadd(a, b),
            Arithmetic::Subtract => ins.fsub(a, b),
            Arithmetic::Multiply => ins.fmul(a, b),
            Arithmetic::Divide => ins.fdiv(a, b),
            Arithmetic::Negate => ins.fneg(a),
            Arithmetic::Absolute => ins.fabs(a),
            Arithmetic::SquareRoot => ins.sqrt(a),
            _ => return self.give_up(F64),
        };
        self.require_below(result, f64::INFINITY);
        if matches!(it.operation, Arithmetic::Multiply | Arithmetic::Divide) {
            // A zero is an underflow unless an operand explains it. A divisor that is zero has not come this far.
            let (zero, done) = (self.builder.ins().f64const(0.0), self.builder.create_block());
            let is_zero = self.builder.ins().fcmp(FloatCC::Equal, result, zero);
            self.unless(is_zero, done);
            let [left, right] = [a, b].map(|operand| self.builder.ins().fcmp(FloatCC::Equal, operand, zero));
            let is_explained = self.builder.ins().bor(left, right);
            self.require(is_explained);
            self.builder.ins().jump(done, &[]);
            self.builder.switch_to_block(done);
        }
        result
    }

    /// The field at this offset of a view.
    fn view_field(&mut self, view: usize, offset: usize) -> Value {
        self.builder.ins().load(I64, MEMORY, self.views, (view * size_of::<ArrayView>() + offset) as i32)
    }

    /// A dimension's lower bound and length.
    fn dimension(&mut self, view: usize, index: usize) -> [Value; 2] {
        [offset_of!(ArrayView, lower), offset_of!(ArrayView, length)]
            .map(|offset| self.view_field(view, offset + index * size_of::<i64>()))
    }

    fn require_rank(&mut self, view: usize, rank: usize) {
        let actual = self.view_field(view, offset_of!(ArrayView, rank));
        let agrees = self.builder.ins().icmp_imm_s(IntCC::Equal, actual, rank as i64);
        self.require(agrees);
    }

    /// The addresses of an element's tag and of its bits. It requires that the array has that element.
    fn element(&mut self, view: usize, subscripts: &[Register]) -> [Value; 2] {
        self.require_rank(view, subscripts.len().max(1));
        let mut index = self.builder.ins().iconst(I64, 0);
        for (dimension, subscript) in subscripts.iter().enumerate() {
            let (subscript, [lower, length]) = (self.read(*subscript), self.dimension(view, dimension));
            let offset = self.builder.ins().isub(subscript, lower);
            let is_within = self.builder.ins().icmp(IntCC::UnsignedLessThan, offset, length);
            self.require(is_within);
            let outer = self.builder.ins().imul(index, length);
            index = self.builder.ins().iadd(outer, offset);
        }
        let [tags, bits] =
            [offset_of!(ArrayView, tags), offset_of!(ArrayView, bits)].map(|it| self.view_field(view, it));
        let width = self.builder.ins().iconst(I64, size_of::<u64>() as i64);
        let distance = self.builder.ins().imul(index, width);
        [self.builder.ins().iadd(tags, index), self.builder.ins().iadd(bits, distance)]
    }

    fn array_step(&mut self, step: &Step) {
        let used = array_of(step).and_then(|array| Some((self.arrays.iter().position(|it| *it == array)?, array.1)));
        match (step, used) {
            (Step::Element(call), Some((view, has_bits))) => {
                let [tag, bits] = self.element(view, &call.arguments[1..]);
                let tag = self.builder.ins().uload8(I64, MEMORY, tag, 0);
                let is_present = self.builder.ins().icmp_imm_s(IntCC::NotEqual, tag, i64::from(NULL_TAG));
                self.require(is_present);
                let ty = self.type_of(call.to);
                let value = if has_bits { self.builder.ins().load(ty, MEMORY, bits, 0) } else { tag };
                self.write(call.to, value);
            }
            (Step::SetElement(call), Some((view, has_bits))) => {
                let (value, [tag, bits]) = (self.read(call.arguments[0]), self.element(view, &call.arguments[2..]));
                let [zero, one] = [0, 1].map(|number| self.builder.ins().iconst(I64, number));
                self.builder.ins().istore8(MEMORY, if has_bits { zero } else { value }, tag, 0);
                if has_bits {
                    self.builder.ins().store(MEMORY, value, bits, 0);
                }
                let is_changed = view * size_of::<ArrayView>() + offset_of!(ArrayView, is_changed);
                self.builder.ins().store(MEMORY, one, self.views, is_changed as i32);
            }
            (Step::Measure(measure, call), Some((view, _))) => self.measure(*measure, call, view),
            _ => _ = self.give_up(I64),
        }
    }

    /// Only an array of one dimension is ordinary.
    fn measure(&mut self, measure: Measure, call: &FunctionCall, view: usize) {
        self.require_rank(view, 1);
        if let Some(number) = call.arguments.get(1) {
            let number = self.read(*number);
            let is_first = self.builder.ins().icmp_imm_s(IntCC::Equal, number, 1);
            self.require(is_first);
        }
        let [lower, length] = self.dimension(view, 0);
        let value = match measure {
            Measure::Cardinality | Measure::Length => length,
            Measure::Lower => lower,
            Measure::Upper => {
                let end = self.builder.ins().iadd(lower, length);
                self.builder.ins().iadd_imm_s(end, -1)
            }
        };
        self.write(call.to, value);
    }
}
