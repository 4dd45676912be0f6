//! The real engine on a simulated disk, against models.

mod backups;
mod crashes;
mod damage;
mod formats;
mod placement;
mod table;
mod trees;
mod workload;
