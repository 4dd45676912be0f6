//! What a call works with and the next one finds ready: its registers, and the steps that are made for them.

use std::sync::Arc;

use cottle_parser::plpgsql::Declaration;
use cottle_types::{Batch, Column, Field, Type};

use super::expression::{Basis, Site};
use super::native::Native;
use super::variable::{Blank, Variables};
use crate::plan_cache::{Held, Release};
use crate::statement::{Assumed, SessionState};

/// A routine's idle activations have no more registers than this together, unless there is only one.
const MOST_IDLE_REGISTERS: usize = 16 << 10;

/// What an activation counts for in itself, in registers.
const OWN_WEIGHT: usize = 16;

/// How many buffers for rows an activation keeps, and how large each may be.
const MOST_BUFFERS: usize = 4;
const LARGEST_BUFFER: usize = 16 << 10;

/// One call has it to itself, so recursion needs several.
pub(super) struct Activation {
    pub variables: Variables,
    /// By fragment.
    pub sites: Vec<Site>,
    pub basis: Basis,
    /// It changes whenever an expression's current steps do, unless they read rows, which machine code does not.
    pub revision: u64,
    pub native: Native,
    /// The declared types, by variable.
    pub blanks: Arc<[Blank]>,
    /// The generation of `basis` in which they were worked out.
    pub blanks_generation: u64,
    /// The routine's title, while no call has it.
    pub title: Option<Arc<str>>,
    /// The type that the last call returned.
    pub result: Type,
    /// What the latest statement's plan assumes of its variables.
    pub assumed: Vec<Assumed>,
    /// Scratch space for the name of a cursor.
    pub cursor_name: String,
    buffers: Vec<Arc<Batch>>,
}

impl Activation {
    /// For a routine of these variables and this many fixed registers and fragments. Nothing is bound yet.
    pub fn new(variables: &[Declaration], registers: usize, fragments: usize) -> Self {
        Self {
            variables: Variables::new(variables.len(), registers),
            sites: (0..fragments).map(|_| Site::default()).collect(),
            basis: Basis::default(),
            revision: 0,
            native: Native::default(),
            blanks: Arc::default(),
            blanks_generation: 0,
            title: None,
            result: Type::VOID,
            assumed: Vec::new(),
            cursor_name: String::new(),
            buffers: Vec::new(),
        }
    }

    fn weight(&self) -> usize {
        OWN_WEIGHT + self.sites.len() + self.variables.registers.count()
    }

    /// An empty batch for rows of this shape, which nothing shares.
    pub fn take_buffer(&mut self, shape: &[Field]) -> Arc<Batch> {
        let mut buffer = self.buffers.pop().unwrap_or_default();
        let batch = Arc::make_mut(&mut buffer);
        if !batch.columns.iter().map(Column::layout).eq(shape.iter().map(|field| field.ty.layout())) {
            batch.columns = shape.iter().map(|field| Column::of(field.ty)).collect();
        }
        batch.clear();
        buffer
    }

    /// Keeps a batch for the next statement. Its size is that of the most rows that it has held.
    pub fn keep_buffer(&mut self, buffer: Arc<Batch>, size: usize) {
        if self.buffers.len() < MOST_BUFFERS && size <= LARGEST_BUFFER {
            self.buffers.push(buffer);
        }
    }
}

#[derive(Default)]
#[expect(clippy::vec_box, reason = "an activation is large, and is moved for each call")]
struct Idle {
    list: Vec<Box<Activation>>,
    weight: usize,
}

impl Release for Idle {
    fn release(&mut self) {
        *self = Self::default();
    }
}

/// A routine's idle activations. They hold plans, so the plan cache may take them.
#[derive(Default)]
pub(super) struct Activations(Arc<Held<Idle>>);

impl Activations {
    /// The one that was last given back, or else a new one.
    #[inline]
    pub fn take(&self, state: &SessionState, new: impl FnOnce() -> Activation) -> Box<Activation> {
        let mut idle = self.0.lock();
        if let Some(activation) = idle.list.pop() {
            idle.weight -= activation.weight();
            return activation;
        }
        drop(idle);
        state.cluster.plans.watch(&self.0);
        Box::new(new())
    }

    /// Keeps an activation whose call has ended, if there is room.
    #[inline]
    pub fn give_back(&self, mut activation: Box<Activation>) {
        activation.variables.shrink();
        let idle = &mut *self.0.lock();
        if idle.list.is_empty() || idle.weight + activation.weight() <= MOST_IDLE_REGISTERS {
            idle.weight += activation.weight();
            idle.list.push(activation);
        }
    }
}
