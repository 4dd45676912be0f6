//! TPC-C's five transactions in its mix, from eight terminals with no thinking time, and its consistency conditions.

mod terminal;

use std::time::Duration;

use terminal::Terminal;

use crate::clients::once;
use crate::install::Programs;
use crate::measure::alternate;
use crate::report::{Comparison, Report};
use crate::server::{AMPLE, start_both};
use crate::{Options, Result};

pub const NAME: &str = "tpcc";
const WAREHOUSES: i32 = 4;
const TERMINALS: i32 = 8;

/// Conditions 1 to 5, 8 and 9 of the specification's clause 3.3.2.
const CONSISTENCY: &str = "
    select w_ytd = (select sum(d_ytd) from district where d_w_id = w_id) from warehouse;
    select d_next_o_id - 1 = (select max(o_id) from orders where (o_w_id, o_d_id) = (d_w_id, d_id))
        and d_next_o_id - 1 >= all (select no_o_id from new_order where (no_w_id, no_d_id) = (d_w_id, d_id)) from district;
    select max(no_o_id) - min(no_o_id) + 1 = count(*) from new_order group by no_w_id, no_d_id;
    select sum(o_ol_cnt) = (select count(*) from order_line where (ol_w_id, ol_d_id) = (o_w_id, o_d_id))
        from orders group by o_w_id, o_d_id;
    select bool_and((o_carrier_id is null) = (no_o_id is not null))
        from orders left join new_order on (no_w_id, no_d_id, no_o_id) = (o_w_id, o_d_id, o_id);
    select w_ytd = (select sum(h_amount) from history where h_w_id = w_id) from warehouse;
    select d_ytd = total from district
        join (select h_w_id, h_d_id, sum(h_amount) total from history group by 1, 2) h on (h_w_id, h_d_id) = (d_w_id, d_id)";

pub async fn run(options: &Options, programs: &Programs, report: &mut Report) -> Result {
    if !options.wants(NAME) {
        return Ok(());
    }
    let servers = start_both(programs, AMPLE).await?;
    for server in &servers {
        eprintln!("loading TPC-C into {}", server.name);
        for sql in [include_str!("schema.sql"), "vacuum analyze", "checkpoint"] {
            server.ask(sql).await?;
        }
    }
    let time = Duration::from_secs(options.seconds.into());
    let series = alternate(NAME, options, &servers, async |server| once::<Terminal>(server, TERMINALS, time)).await?;
    report.comparisons.push(Comparison { title: "TPC-C, 4 warehouses".into(), target: 2.0, is_timed: false, series });
    for server in &servers {
        server.verify(CONSISTENCY).await?;
    }
    Ok(())
}
