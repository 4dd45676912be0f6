//! `a := f(a, ...)` without copying `a`. Its value moves into the function's parameter, and moves back if the function
//! returns a variable. A failure then loses the value, so this is done only where no handler could look at it.

use std::any::Any;

use cottle_parser::plpgsql::Fragment;
use cottle_types::{Call, Kind, Layout, Result, Row};

use super::Frame;
use super::register::{Contents, Register, Registers};
use super::step::FunctionCall;
use crate::routine::result::Returned;
use crate::routine::{Code, Interpreter, actual_type, invoke_function};
use crate::statement::SessionState;

/// What passes between the caller's registers and the function's.
pub(in crate::routine) struct Handover {
    /// The position of the argument.
    position: usize,
    /// First the argument, and in the end the result, unless that is returned in the usual way.
    contents: Option<Contents>,
}

impl Handover {
    /// The value of the argument at this position, if that is the one.
    pub(super) fn take(&mut self, position: usize) -> Option<Contents> {
        self.contents.take_if(|_| self.position == position)
    }
}

/// Calls a routine whose target is also its argument at `position`, and no other.
pub(super) fn call(
    call: &FunctionCall,
    position: usize,
    registers: &mut Registers,
    state: &SessionState,
) -> Result<()> {
    let is_skipped = call.function.strict && call.arguments.iter().any(|argument| registers.is_null(*argument));
    let interpreter = (state.routines() as &dyn Any).downcast_ref::<Interpreter>();
    let Some(interpreter) = interpreter.filter(|_| !is_skipped && registers.is_worth_moving(call.to)) else {
        return call.run(registers, state);
    };
    let loaded = interpreter.load(state, call.function.oid, crate::routine::collation_of(&call.types))?;
    let routine = &loaded.routine;
    let wanted = routine.passed().nth(position).map(|parameter| actual_type(state, routine, &call.types, parameter.ty));
    if !matches!(loaded.code, Code::PlPgSql(_)) || wanted != Some(call.types[position]) {
        return call.run(registers, state);
    }
    let mut handover = Handover { position, contents: Some(registers.move_out(call.to)) };
    let context = Call::new(state, &call.types, call.result);
    registers.call_with(&call.arguments, call.to, |columns, out| {
        let row = Row { call: &context, columns, row: 0 };
        let returned = invoke_function(state, &loaded, &row, None, Some(&mut handover))?;
        out.clear();
        out.put(returned.into_value())
    })?;
    if let Some(contents) = handover.contents {
        registers.move_in(call.to, contents);
    }
    Ok(())
}

impl Frame<'_> {
    /// Whether a variable can be moved to the caller as the result.
    fn can_hand_back(&self, variable: usize) -> bool {
        let (typing, ty) = (self.own.variables.typing(variable), self.expected.ty);
        let fits = !typing.is_row && typing.ty == ty && ty.layout() == Layout::Bytes && ty.kind != Kind::Record;
        fits && self.own.variables.registers.is_worth_moving(Register::fixed(variable))
    }

    /// The variable that RETURN's expression is, if that can be moved to the caller.
    pub(super) fn variable_to_hand_back(&self, expression: &Fragment) -> Option<usize> {
        self.handover.as_ref()?;
        let place = super::returning::sole_place(expression).filter(|place| place.field.is_none())?;
        Some(place.variable).filter(|variable| self.can_hand_back(*variable))
    }

    /// Once the body has ended, moves the variable that is the result to the caller, if it can.
    pub(super) fn hand_back(&mut self) -> bool {
        let Some(handover) = self.handover.take() else { return false };
        let variable = match (&self.returned, &self.code.outputs[..]) {
            (Returned::Variable(variable), _) => *variable,
            (_, [only]) if self.can_hand_back(*only) => *only,
            _ => return false,
        };
        handover.contents = Some(self.own.variables.registers.move_out(Register::fixed(variable)));
        true
    }
}
