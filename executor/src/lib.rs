//! Runs plans.
//!
//! [`Program::instantiate`] has the `builder` turn each node of a plan into an operator, and each expression into
//! steps over the registers of a `machine`. The resulting [`Instance`] is opened and read for each execution, and
//! keeps its memory from one to the next. Operators are Volcano iterators whose `next` fills their output registers
//! with a batch of typed columns, so that per-row work is a tight loop and a one-row statement pays for one row.
//!
//! | Module | Job |
//! | --- | --- |
//! | `expression` | Scalar expressions and subqueries, a batch at a time |
//! | `operator` | Joins, aggregation, windows, sorting and the other operators that need no storage |
//! | `pace` | Where rows go one at a time, so that errors and effects come in their order |
//! | `batch_size` | How a batch stays within a few megabytes, however wide its values are |
//! | `parallel` | Helper threads for large scans, join probes and aggregation |
//! | `rows` | Hash tables, and stores and sorts that spill past `work_mem` |
//! | `memory` | The limit on what all statements together may hold |
//! | `table` | Scans and their column cache, writes with their constraints and indexes, row locks, index builds and statistics |

mod batch_size;
mod builder;
mod context;
mod expression;
mod machine;
mod memory;
mod operator;
mod pace;
mod parallel;
mod profile;
mod program;
mod rows;
mod table;
mod tally;

pub use context::{Context, Host, VirtualRead};
pub use machine::BATCH_ROWS;
pub use memory::MemoryPool;
pub use parallel::Parallelism;
pub use profile::Profile;
pub use program::{Instance, Program};
pub use rows::{EntryLog, EntryReader, Room, Spool};
pub use table::{
    Backdating, ColumnCache, IndexFiller, KeyEvent, LargeValue, PastRows, Reactions, RowEvent, RowReader, TriggerRow,
    WrittenRow, analyze, build_index, check_index, check_rows,
};
