//! The real engine on a simulated disk, against models.

mod backups;
mod crashes;
mod damage;
mod formats;
mod locks;
mod placement;
mod space;
mod table;
mod trees;
mod versions;
mod workload;
