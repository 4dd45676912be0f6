//! The real engine on a simulated disk, against models.

#![allow(clippy::disallowed_methods, reason = "tests run on no fiber")]

mod backups;
mod crashes;
mod damage;
mod deletions;
mod formats;
mod locks;
mod placement;
mod space;
mod table;
mod trees;
mod versions;
mod workload;
