//! The real engine on a simulated disk, against models.

mod backups;
mod crashes;
mod damage;
mod formats;
mod table;
mod trees;
mod workload;
