//! Machine code for hot loops over booleans, integers and floats, and arrays of them.
//!
//! The steps stay the reference. Machine code computes only the ordinary case of an instruction, and writes a variable
//! only as that instruction's last act. At a NULL, an overflow, a subscript out of bounds, or an instruction that it
//! lacks, it returns that instruction's position, and the interpreter runs it from its start. So it calls nothing, and
//! raises no error of its own. It also returns every few microseconds, so that it can be cancelled.
//!
//! `translate` and `operation` turn an activation's instructions and steps into Cranelift's form, and `compile` has
//! another thread make the code, while the interpreter goes on.

mod compile;
mod operation;
mod translate;

use std::sync::{Arc, OnceLock};

use compile::MachineCode;
use cottle_types::Result;
use translate::Outline;

use super::Frame;
use super::array::ExpandedArray;
use super::expression::UNKNOWN;

/// How many instructions loops interpret before they are compiled. That takes about as long as compiling does.
const HOT: usize = 1 << 18;

/// Set in the position that machine code returns if it has only paused there, at the start of a loop.
const PAUSED: u64 = 1 << 32;

/// The most dimensions of an array that machine code can use.
const MOST_DIMENSIONS: usize = 2;

/// An expanded array of words, as machine code sees it. One that it cannot use has no dimensions.
#[derive(Default)]
#[repr(C)]
struct ArrayView {
    tags: *mut u8,
    bits: *mut u64,
    rank: i64,
    lower: [i64; MOST_DIMENSIONS],
    length: [i64; MOST_DIMENSIONS],
    /// Machine code sets it when it writes an element.
    is_changed: u64,
}

/// How many arrays one routine's machine code may use.
const MOST_ARRAYS: usize = 8;

impl ArrayView {
    /// `has_bits` says whether the code takes its elements for other than booleans.
    fn of(array: &mut ExpandedArray, has_bits: bool) -> Option<Self> {
        let mut view = Self { rank: array.dimensions().len() as i64, ..Self::default() };
        for (index, dimension) in array.dimensions().iter().enumerate() {
            *view.lower.get_mut(index)? = dimension.lower.into();
            view.length[index] = dimension.length.into();
        }
        let words = array.words_mut().filter(|words| !has_bits || words.bits.len() == words.tags.len())?;
        Some(Self { tags: words.tags.as_mut_ptr(), bits: words.bits.as_mut_ptr(), ..view })
    }
}

/// Machine code for an activation's steps as they were at one time.
struct Compilation {
    outline: Outline,
    /// The activation's revision then.
    revision: u64,
    /// The stamp under which all those steps last served.
    stamp: u64,
    /// It stays empty if the code cannot be made.
    code: Arc<OnceLock<MachineCode>>,
}

/// What an activation has of machine code.
#[derive(Default)]
pub(super) struct Native {
    /// How many instructions its loops have interpreted since it was last translated.
    heat: usize,
    /// How many times it has been translated. Each doubles the heat that the next needs.
    attempts: u32,
    compilation: Option<Box<Compilation>>,
}

impl Frame<'_> {
    /// Control has come back to the start of a loop of this many instructions. Runs machine code from there if there is
    /// any, and says where the interpreter is to go on.
    #[inline]
    pub(super) fn speed_up(&mut self, start: usize, instructions: usize) -> Result<usize> {
        let native = &mut self.own.native;
        native.heat += instructions;
        if let Some(compilation) = native.compilation.as_ref().filter(|it| it.revision == self.own.revision) {
            let is_ready = compilation.outline.is_entry[start] && compilation.code.get().is_some();
            return if is_ready { self.run_native(start) } else { Ok(start) };
        }
        if native.heat >> native.attempts >= HOT {
            self.start_compiling();
        }
        Ok(start)
    }

    #[cold]
    fn start_compiling(&mut self) {
        let own = &mut *self.own;
        own.native.heat = 0;
        own.native.compilation = None;
        let Some(compiler) = compile::Compiler::reserve() else { return };
        own.native.attempts = (own.native.attempts + 1).min(usize::BITS / 2);
        let (outline, function) = translate::translate(self.state, &self.code.listing, own, compiler.target());
        let code = function.map_or_else(Arc::default, |function| compiler.start(function));
        own.native.compilation = Some(Box::new(Compilation { outline, revision: own.revision, stamp: 0, code }));
    }

    /// Whether all the steps that the code was made from serve now. If not, the interpreter finds out why.
    fn may_run_native(&mut self) -> bool {
        if self.stamp == UNKNOWN {
            self.take_stamp();
        }
        let own = &mut *self.own;
        let Some(compilation) = &mut own.native.compilation else { return false };
        if compilation.stamp == self.stamp {
            return true;
        }
        let Outline { fragments, typings, .. } = &compilation.outline;
        let serves = |fragment: &usize| {
            own.sites[*fragment]
                .current
                .as_ref()
                .is_some_and(|lowered| lowered.allows_machine_code(self.state, &own.variables))
        };
        let holds = typings.iter().all(|(variable, typing)| own.variables.typing(*variable) == *typing);
        if holds && fragments.iter().all(serves) {
            compilation.stamp = self.stamp;
            return true;
        }
        own.native = Native { attempts: own.native.attempts, ..Native::default() };
        false
    }

    #[inline(never)]
    fn run_native(&mut self, mut start: usize) -> Result<usize> {
        while self.may_run_native() {
            let Some(Compilation { outline, code, .. }) = self.own.native.compilation.as_deref() else { break };
            let Some(code) = code.get() else { break };
            let registers = &mut self.own.variables.registers;
            let mut views: [ArrayView; MOST_ARRAYS] = Default::default();
            for (view, (array, has_bits)) in views.iter_mut().zip(&outline.arrays) {
                *view = registers.expanded_mut(*array).and_then(|it| ArrayView::of(it, *has_bits)).unwrap_or_default();
            }
            // SAFETY: the code was made for this activation, whose registers only grow in number. It touches those
            // words, and elements that it has checked against the bounds in these views. Nothing else runs meanwhile.
            let status = unsafe { code.run(registers.words_mut().as_mut_ptr(), views.as_mut_ptr(), start) };
            for (_, (array, _)) in views.iter().zip(&outline.arrays).filter(|(view, _)| view.is_changed != 0) {
                registers.expanded_mut(*array).into_iter().for_each(|array| array.is_ahead = true);
            }
            start = (status & !PAUSED) as usize;
            if status & PAUSED == 0 {
                break;
            }
            self.at = start;
            self.spend(usize::MAX)?;
        }
        Ok(start)
    }
}
