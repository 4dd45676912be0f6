//! Rewrites that keep a query's meaning and widen the choice of plans. Each file holds one idea, and
//! `choose/passes.rs` lists where and in what order they are applied. Only `lengths` works on the chosen plan.

mod computed_keys;
mod constructors;
mod decorrelate;
mod equality;
mod evaluate;
mod factor;
mod fold;
mod group_join;
mod guards;
mod implication;
mod inline;
mod lengths;
mod moments;
mod one_group;
mod postpone;
mod pushdown;
mod ranking;
mod rejoin;
mod set_joins;

pub(crate) use computed_keys::{compute_beneath, compute_keys_beneath};
pub(crate) use decorrelate::{as_join, hoist_correlated};
pub(crate) use equality::Classes;
pub(crate) use evaluate::{evaluate, evaluate_with};
pub(crate) use factor::restriction_on;
pub(crate) use fold::{simplify, simplify_conditions};
pub(crate) use group_join::{as_membership, join_groups, join_matches, place_for_join};
pub(crate) use guards::decide_guards;
pub(crate) use implication::{for_all, for_any, implied_when, implies, same_when};
pub(crate) use inline::{Bodies, Body};
pub(crate) use lengths::measure_in_scans;
pub(crate) use one_group::limit_to_one_group;
pub(crate) use postpone::{
    postpone_columns, postpone_in_conditionals, postpone_in_subqueries, postpone_past_padding, postpone_window_values,
};
pub(crate) use pushdown::push_down;
pub(crate) use rejoin::{RejoinQuery, rejoin};
pub(crate) use set_joins::as_distinct_join;
