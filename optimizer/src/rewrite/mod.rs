//! Rewrites that keep a query's meaning and widen the choice of plans. Each file holds one idea, and
//! `choose/passes.rs` lists where and in what order they are applied. Only `lengths` works on the chosen plan.

mod decorrelate;
mod equality;
mod factor;
mod fold;
mod group_join;
mod implication;
mod lengths;
mod moments;
mod one_group;
mod postpone;
mod pushdown;
mod ranking;
mod rejoin;

pub(crate) use decorrelate::{as_join, hoist_correlated};
pub(crate) use equality::Classes;
pub(crate) use factor::restriction_on;
pub(crate) use fold::{evaluate, simplify, simplify_conditions};
pub(crate) use group_join::{join_groups, join_matches, place_for_join};
pub(crate) use implication::{for_all, for_any, implied_when, implies, same_when};
pub(crate) use lengths::measure_in_scans;
pub(crate) use one_group::limit_to_one_group;
pub(crate) use postpone::{
    postpone_columns, postpone_in_conditionals, postpone_in_subqueries, postpone_past_padding, postpone_window_values,
};
pub(crate) use pushdown::push_down;
pub(crate) use rejoin::{RejoinQuery, rejoin};
