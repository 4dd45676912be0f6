//! Turns the instructions of a routine's loops into one function of Cranelift's, with a block for each.

use cottle_parser::plpgsql::Fragment;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{AbiParam, Block, Function, InstBuilder, Signature, UserFuncName, Value};
use cranelift_codegen::isa::TargetIsa;
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Switch, Variable};
use hashbrown::HashMap;

use super::operation::{Emitter, array_of, is_native};
use super::{MOST_ARRAYS, PAUSED};
use crate::routine::plpgsql::activation::Activation;
use crate::routine::plpgsql::expression::{Lowered, Outcome};
use crate::routine::plpgsql::instruction::{Action, Bounds, Counter, Listing};
use crate::routine::plpgsql::register::{Register, Word};
use crate::routine::plpgsql::variable::Typing;
use crate::statement::SessionState;

/// The most instructions and steps that are translated for one routine, which bounds the time and memory that takes.
const MOST_STEPS: usize = 2048;

/// About how many instructions machine code runs before it pauses.
const BUDGET: i64 = 1 << 13;

/// What is known of a routine's machine code without looking at it.
#[derive(Default)]
pub(super) struct Outline {
    /// By instruction, whether it is the start of a loop at which the code may be entered.
    pub is_entry: Vec<bool>,
    /// The expressions whose current steps it was made from.
    pub fragments: Vec<usize>,
    /// What it assumes of variables, beyond what those steps do.
    pub typings: Vec<(usize, Typing)>,
    /// The arrays that it needs views of, each with whether its elements are other than booleans.
    pub arrays: Vec<(Register, bool)>,
}

/// The expressions that an instruction computes, if it is of a kind that can be translated.
fn expressions(action: &Action) -> Option<Vec<&Fragment>> {
    Some(match action {
        Action::Assign { value, .. } | Action::SetOperand { value, .. } => vec![value],
        Action::Branch { condition, .. } => vec![condition],
        Action::StartCount { bounds, .. } => [&bounds.from, &bounds.to].into_iter().chain(&bounds.step).collect(),
        Action::Jump { .. } | Action::Count { .. } | Action::SetFound => Vec::new(),
        Action::Declare(_)
        | Action::CaseNotFound
        | Action::Guard { .. }
        | Action::Iterate { .. }
        | Action::Return(_)
        | Action::Simple(_) => return None,
    })
}

/// For each instruction, where the innermost range starts that is run by an instruction of its own. Only the
/// interpreter may take control from one such range to another.
fn regions(listing: &Listing) -> Vec<usize> {
    let mut regions = vec![0; listing.instructions.len()];
    for instruction in &listing.instructions {
        let (body, handlers) = match &instruction.action {
            Action::Guard { body, handlers, .. } => (body, &handlers[..]),
            Action::Iterate { body, .. } => (body, &[][..]),
            _ => continue,
        };
        for range in handlers.iter().map(|handler| &handler.body).chain([body]) {
            regions[range.clone()].fill(range.start);
        }
    }
    regions
}

/// Decides which instructions are translated.
struct Selection<'a> {
    state: &'a SessionState,
    activation: &'a Activation,
    outline: Outline,
    steps: usize,
}

impl Selection<'_> {
    /// Says whether the instruction can be translated, and if so adds what it needs to the outline.
    fn admit(&mut self, action: &Action) -> Option<()> {
        let (fragments, mut arrays) = (expressions(action)?, self.outline.arrays.clone());
        let mut steps = self.steps + 1;
        for fragment in &fragments {
            let lowered = self.activation.sites[fragment.number].current.as_deref()?;
            lowered.allows_machine_code(self.state, &self.activation.variables).then_some(())?;
            match (action, lowered.outcome) {
                (Action::SetOperand { variable, .. }, Outcome::Computed(ty, _)) if Word::holds(ty.layout()) => {
                    let typing = Some(self.activation.variables.typing(*variable)).filter(|typing| typing.ty == ty)?;
                    self.outline.typings.push((*variable, typing));
                }
                (_, Outcome::Met(_)) => {}
                (_, Outcome::Computed(..) | Outcome::Unlowered) => return None,
            }
            lowered.steps.iter().all(is_native).then_some(())?;
            for array in lowered.steps.iter().filter_map(array_of) {
                // A view is made only as the code is entered, so it must be of a variable.
                (!lowered.owned.contains(&array.0)).then_some(())?;
                arrays.extend((!arrays.contains(&array)).then_some(array));
            }
            steps += lowered.steps.len();
        }
        (steps <= MOST_STEPS && arrays.len() <= MOST_ARRAYS).then_some(())?;
        self.outline.fragments.extend(fragments.iter().map(|fragment| fragment.number));
        self.outline.arrays = arrays;
        self.steps = steps;
        Some(())
    }
}

/// The outline, and the function unless no loop is worth entering. It takes the registers' words, the views of the
/// arrays, and the position to start at.
pub(super) fn translate(
    state: &SessionState,
    listing: &Listing,
    activation: &Activation,
    target: &dyn TargetIsa,
) -> (Outline, Option<Function>) {
    let instructions = &listing.instructions;
    let (mut is_start, mut is_in_loop) = (vec![false; instructions.len()], vec![false; instructions.len()]);
    for (at, instruction) in instructions.iter().enumerate() {
        if let Action::Jump { target } | Action::Count { target, .. } = instruction.action
            && target <= at
        {
            is_start[target] = true;
            is_in_loop[target..=at].fill(true);
        }
    }
    let mut selection = Selection { state, activation, outline: Outline::default(), steps: 0 };
    let is_translated: Vec<bool> = instructions
        .iter()
        .zip(is_in_loop)
        .map(|(it, is_in_loop)| is_in_loop && selection.admit(&it.action).is_some())
        .collect();
    let is_entry =
        is_start.iter().zip(&is_translated).map(|(is_start, is_translated)| is_start & is_translated).collect();
    let outline = Outline { is_entry, ..selection.outline };
    if !outline.is_entry.contains(&true) {
        return (outline, None);
    }

    let mut signature = Signature::new(target.default_call_conv());
    signature.params = vec![AbiParam::new(I64); 3];
    signature.returns = vec![AbiParam::new(I64)];
    let mut function = Function::with_name_signature(UserFuncName::default(), signature);
    let mut context = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut function, &mut context);
    let entry = builder.create_block();
    builder.append_block_params_for_function_params(entry);
    builder.switch_to_block(entry);
    let [words, views, start] = [0, 1, 2].map(|index| builder.block_params(entry)[index]);
    let mut translator = Translator {
        blocks: is_translated.iter().map(|is_translated| is_translated.then(|| builder.create_block())).collect(),
        budget: builder.declare_var(I64),
        emitter: Emitter::new(builder, &activation.variables.registers, words, views, &outline.arrays),
        activation,
        regions: regions(listing),
        exits: HashMap::new(),
        found: listing.found,
        at: 0,
    };
    translator.enter(start, &outline.is_entry);
    instructions.iter().enumerate().for_each(|(at, instruction)| translator.instruction(at, &instruction.action));
    translator.finish(target);
    (outline, Some(function))
}

struct Translator<'a> {
    emitter: Emitter<'a>,
    activation: &'a Activation,
    /// By instruction.
    blocks: Vec<Option<Block>>,
    regions: Vec<usize>,
    /// The blocks that return each status.
    exits: HashMap<u64, Block>,
    budget: Variable,
    found: Register,
    /// The instruction that is being translated.
    at: usize,
}

impl<'a> Translator<'a> {
    fn enter(&mut self, start: Value, is_entry: &[bool]) {
        let (builder, mut switch) = (&mut self.emitter.builder, Switch::new());
        let budget = builder.ins().iconst(I64, BUDGET);
        builder.def_var(self.budget, budget);
        for (at, block) in self.blocks.iter().enumerate().filter(|(at, _)| is_entry[*at]) {
            block.inspect(|block| switch.set_entry(at as u128, *block));
        }
        let refusal = builder.create_block();
        switch.emit(builder, start, refusal);
        builder.switch_to_block(refusal);
        builder.ins().return_(&[start]);
    }

    fn finish(self, target: &dyn TargetIsa) {
        let mut builder = self.emitter.builder;
        for (status, block) in self.exits {
            builder.switch_to_block(block);
            builder.set_cold_block(block);
            let status = builder.ins().iconst(I64, status as i64);
            builder.ins().return_(&[status]);
        }
        builder.seal_all_blocks();
        builder.finalize(target.frontend_config());
    }

    fn exit(&mut self, status: u64) -> Block {
        *self.exits.entry(status).or_insert_with(|| self.emitter.builder.create_block())
    }

    /// The instruction's block, if the code may go there from the present one.
    fn own_block(&self, target: usize) -> Option<Block> {
        self.blocks.get(target)?.filter(|_| self.regions[target] == self.regions[self.at])
    }

    /// The block that goes on at an instruction, or else has the interpreter do so.
    fn block(&mut self, target: usize) -> Block {
        self.own_block(target).unwrap_or_else(|| self.exit(target as u64))
    }

    /// Ends the present block with a jump. One that goes back uses some of the budget.
    fn go_to(&mut self, target: usize) {
        let block = self.block(target);
        if target > self.at || self.own_block(target).is_none() {
            self.emitter.builder.ins().jump(block, &[]);
            return;
        }
        let (pause, builder) = (self.exit(target as u64 | PAUSED), &mut self.emitter.builder);
        let budget = builder.use_var(self.budget);
        let left = builder.ins().iadd_imm_s(budget, target as i64 - self.at as i64 - 1);
        builder.def_var(self.budget, left);
        let goes_on = builder.ins().icmp_imm_s(IntCC::SignedGreaterThan, left, 0);
        builder.ins().brif(goes_on, block, &[], pause, &[]);
    }

    /// Emits an expression's steps, and gives the register of its result.
    fn expression(&mut self, expression: &Fragment) -> Option<Register> {
        let lowered: &'a Lowered = self.activation.sites[expression.number].current.as_deref()?;
        self.emitter.steps(lowered);
        match lowered.outcome {
            Outcome::Met(register) | Outcome::Computed(_, register) => Some(register),
            Outcome::Unlowered => None,
        }
    }

    /// The same, and it gives the result's value.
    fn value(&mut self, expression: &Fragment) -> Option<Value> {
        self.expression(expression).map(|register| self.emitter.read(register))
    }

    fn instruction(&mut self, at: usize, action: &Action) {
        let Some(block) = self.blocks[at] else { return };
        self.at = at;
        let unusual = self.exit(at as u64);
        self.emitter.start_instruction(block, unusual);
        if self.action(action).is_none() {
            self.emitter.builder.ins().jump(unusual, &[]);
        }
    }

    /// `None` leaves the present block open, for an action that was not to be translated after all.
    fn action(&mut self, action: &Action) -> Option<()> {
        let mut next = self.at + 1;
        match action {
            Action::Assign { value, .. } => _ = self.expression(value)?,
            Action::SetOperand { variable, value } => {
                let value = self.value(value)?;
                self.emitter.write(Register::fixed(*variable), value);
            }
            Action::Jump { target } => next = *target,
            Action::Branch { condition, when, target } => {
                let (holds, mut blocks) = (self.value(condition)?, [self.block(*target), self.block(next)]);
                if !when {
                    blocks.reverse();
                }
                self.emitter.builder.ins().brif(holds, blocks[0], &[], blocks[1], &[]);
                return Some(());
            }
            Action::StartCount { counter, bounds, .. } => self.start_count(counter, bounds)?,
            Action::Count { counter, target } => {
                let [current, step, last] =
                    [counter.current, counter.step, counter.last].map(|it| self.emitter.load(it));
                let (value, end) = (self.emitter.builder.ins().iadd(current, step), self.block(next));
                self.count(counter, value, last, end);
                next = *target;
            }
            Action::SetFound => {
                let truth = self.emitter.builder.ins().iconst(I64, 1);
                self.emitter.write(self.found, truth);
            }
            _ => return None,
        }
        self.go_to(next);
        Some(())
    }

    /// A loop that does not run at all is left to the interpreter, as one with a bad step is.
    fn start_count(&mut self, counter: &Counter, Bounds { from, to, step }: &Bounds) -> Option<()> {
        let (first, last) = (self.value(from)?, self.value(to)?);
        let step = match step {
            Some(step) => self.value(step)?,
            None => self.emitter.builder.ins().iconst(I64, 1),
        };
        let is_positive = self.emitter.builder.ins().icmp_imm_s(IntCC::SignedGreaterThan, step, 0);
        self.emitter.require(is_positive);
        let step = if counter.reverse { self.emitter.builder.ins().ineg(step) } else { step };
        let unusual = self.exit(self.at as u64);
        self.count(counter, first, last, unusual);
        self.emitter.write(counter.last, last);
        self.emitter.write(counter.step, step);
        Some(())
    }

    /// Gives a loop's variable a value, unless that is past the last. Then it goes to `end`.
    fn count(&mut self, counter: &Counter, value: Value, last: Value, end: Block) {
        let within = if counter.reverse { IntCC::SignedGreaterThanOrEqual } else { IntCC::SignedLessThanOrEqual };
        let goes_on = self.emitter.builder.ins().icmp(within, value, last);
        self.emitter.unless(goes_on, end);
        self.emitter.write(counter.current, value);
        self.emitter.write(Register::fixed(counter.variable), value);
    }
}
