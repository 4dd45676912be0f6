//! One terminal. Each statement is prepared once, and takes a round trip.

use std::collections::HashMap;

use fastrand::Rng;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Row, Statement};

use super::WAREHOUSES;
use crate::Result;
use crate::clients::Client;
use crate::server::Server;

const ITEMS: i32 = 100_000;

pub struct Terminal {
    client: tokio_postgres::Client,
    prepared: HashMap<&'static str, Statement>,
    warehouse: i32,
    random: Rng,
}

impl Client for Terminal {
    async fn connect(server: &Server, number: i32) -> Result<Self> {
        let warehouse = number % WAREHOUSES + 1;
        Ok(Self { client: server.connect().await?, prepared: HashMap::new(), warehouse, random: Rng::new() })
    }

    async fn transact(&mut self) -> Result {
        let (w, d) = (self.warehouse, self.random.i32(1..=10));
        self.client.batch_execute("begin").await?;
        match self.random.i32(0..100) {
            0..45 if !self.new_order(w, d).await? => return Ok(self.client.batch_execute("rollback").await?),
            0..45 => {}
            45..88 => self.payment(w, d).await?,
            88..92 => self.order_status(w, d).await?,
            92..96 => self.delivery(w).await?,
            _ => self.stock_level(w, d).await?,
        }
        Ok(self.client.batch_execute("commit").await?)
    }
}

impl Terminal {
    async fn ask(&mut self, sql: &'static str, parameters: &[i32]) -> Result<Vec<Row>> {
        if !self.prepared.contains_key(sql) {
            self.prepared.insert(sql, self.client.prepare_typed(sql, &vec![Type::INT4; parameters.len()]).await?);
        }
        let parameters: Vec<&(dyn ToSql + Sync)> = parameters.iter().map(|value| value as _).collect();
        Ok(self.client.query(&self.prepared[sql], &parameters).await?)
    }

    /// The integer that starts the first row, if there is one.
    async fn first(&mut self, sql: &'static str, parameters: &[i32]) -> Result<Option<i32>> {
        Ok(self.ask(sql, parameters).await?.first().map(|row| row.get(0)))
    }

    /// The specification's NURand.
    fn skewed(&mut self, mask: i32, count: i32) -> i32 {
        (self.random.i32(0..=mask) | self.random.i32(0..count)) % count + 1
    }

    /// Its own warehouse, or this many times in a hundred another.
    fn some_warehouse(&mut self, remote: i32) -> i32 {
        let step = if self.random.i32(0..100) < remote { self.random.i32(1..WAREHOUSES) } else { 0 };
        (self.warehouse - 1 + step) % WAREHOUSES + 1
    }

    /// False for the one order in a hundred that names an unknown item.
    async fn new_order(&mut self, w: i32, d: i32) -> Result<bool> {
        let (customer, count) = (self.skewed(1023, 3000), self.random.i32(5..=15));
        let mut lines: Vec<_> = (0..count).map(|_| (self.skewed(8191, ITEMS), self.some_warehouse(1))).collect();
        lines[0].0 += if self.random.i32(0..100) == 0 { ITEMS } else { 0 };
        // In one order of stock, no two terminals deadlock.
        lines.sort_unstable();
        let sql = "select c_discount, c_last, c_credit, w_tax from customer, warehouse \
                   where w_id = $1 and c_w_id = w_id and c_d_id = $2 and c_id = $3";
        self.ask(sql, &[w, d, customer]).await?;
        let sql = "update district set d_next_o_id = d_next_o_id + 1 where d_w_id = $1 and d_id = $2 returning d_next_o_id - 1, d_tax";
        let order = self.first(sql, &[w, d]).await?.ok_or("a district is missing")?;
        let is_local = lines.iter().all(|(_, supplier)| *supplier == w).into();
        let sql = "insert into orders values ($1, $2, $3, $4, null, $5, $6, localtimestamp)";
        self.ask(sql, &[w, d, order, customer, count, is_local]).await?;
        self.ask("insert into new_order values ($1, $2, $3)", &[w, d, order]).await?;
        for ((item, supplier), number) in lines.into_iter().zip(1..) {
            let sql = "select (i_price * 100)::int, i_name, i_data from item where i_id = $1";
            let (Some(cents), quantity) = (self.first(sql, &[item]).await?, self.random.i32(1..=10)) else {
                return Ok(false);
            };
            let sql = "update stock set s_quantity = s_quantity - $3 + case when s_quantity - $3 < 10 then 91 else 0 end, \
                       s_ytd = s_ytd + $3, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + $4 \
                       where s_w_id = $1 and s_i_id = $2 returning s_quantity, s_data, substr(s_dist, $5 * 24 - 23, 24)";
            self.ask(sql, &[supplier, item, quantity, (supplier != w).into(), d]).await?;
            let sql = "insert into order_line values ($1, $2, $3, $4, $5, null, $6 * 0.01, $7, $8, 'from the district''s stock'::char(24))";
            self.ask(sql, &[w, d, order, number, item, cents * quantity, supplier, quantity]).await?;
        }
        Ok(true)
    }

    /// Six times in ten by last name, and else by number.
    async fn customer(&mut self, w: i32, d: i32) -> Result<i32> {
        if self.random.i32(0..10) >= 6 {
            return Ok(self.skewed(1023, 3000));
        }
        let sql = "select c_id, c_first from customer where c_w_id = $1 and c_d_id = $2 and c_last = 'NAME' || $3::text order by c_first";
        let name = self.skewed(255, 1000) - 1;
        let namesakes = self.ask(sql, &[w, d, name]).await?;
        Ok(namesakes.get(namesakes.len() / 2).ok_or("a customer is missing")?.get(0))
    }

    async fn payment(&mut self, w: i32, d: i32) -> Result {
        let (cents, home) = (self.random.i32(100..=500_000), self.some_warehouse(15));
        self.ask(
            "update warehouse set w_ytd = w_ytd + $2 * 0.01 where w_id = $1 returning w_name, w_address",
            &[w, cents],
        )
        .await?;
        let sql =
            "update district set d_ytd = d_ytd + $3 * 0.01 where d_w_id = $1 and d_id = $2 returning d_name, d_address";
        self.ask(sql, &[w, d, cents]).await?;
        let customer = self.customer(home, d).await?;
        let sql = "update customer set c_balance = c_balance - $4 * 0.01, c_ytd_payment = c_ytd_payment + $4 * 0.01, \
                   c_payment_cnt = c_payment_cnt + 1, \
                   c_data = case when c_credit = 'BC' then left(concat_ws(' ', $3, $2, $1, $4, c_data), 500) else c_data end \
                   where c_w_id = $1 and c_d_id = $2 and c_id = $3 returning c_first, c_last, c_address, c_credit, c_balance";
        self.ask(sql, &[home, d, customer, cents]).await?;
        let sql = "insert into history values ($1, $2, $3, $2, $4, localtimestamp, $5 * 0.01, 'warehouse    district')";
        self.ask(sql, &[customer, d, home, w, cents]).await.map(drop)
    }

    async fn order_status(&mut self, w: i32, d: i32) -> Result {
        let customer = self.customer(w, d).await?;
        let sql = "select c_balance, c_first, c_last from customer where c_w_id = $1 and c_d_id = $2 and c_id = $3";
        self.ask(sql, &[w, d, customer]).await?;
        let sql = "select o_id, o_carrier_id, o_entry_d from orders where o_w_id = $1 and o_d_id = $2 and o_c_id = $3 \
                   order by o_id desc limit 1";
        let order = self.first(sql, &[w, d, customer]).await?.ok_or("a customer has no order")?;
        let sql = "select ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d from order_line \
                   where ol_w_id = $1 and ol_d_id = $2 and ol_o_id = $3";
        self.ask(sql, &[w, d, order]).await.map(drop)
    }

    async fn delivery(&mut self, w: i32) -> Result {
        let carrier = self.random.i32(1..=10);
        for d in 1..=10 {
            let sql =
                "select no_o_id from new_order where no_w_id = $1 and no_d_id = $2 order by no_o_id limit 1 for update";
            let Some(order) = self.first(sql, &[w, d]).await? else { continue };
            self.ask("delete from new_order where no_w_id = $1 and no_d_id = $2 and no_o_id = $3", &[w, d, order])
                .await?;
            let sql =
                "update orders set o_carrier_id = $4 where o_w_id = $1 and o_d_id = $2 and o_id = $3 returning o_c_id";
            let customer = self.first(sql, &[w, d, order, carrier]).await?.ok_or("an order is missing")?;
            let sql = "update order_line set ol_delivery_d = localtimestamp where ol_w_id = $1 and ol_d_id = $2 and ol_o_id = $3";
            self.ask(sql, &[w, d, order]).await?;
            let sql = "update customer set c_delivery_cnt = c_delivery_cnt + 1, c_balance = c_balance + \
                       (select sum(ol_amount) from order_line where ol_w_id = $1 and ol_d_id = $2 and ol_o_id = $3) \
                       where c_w_id = $1 and c_d_id = $2 and c_id = $4";
            self.ask(sql, &[w, d, order, customer]).await?;
        }
        Ok(())
    }

    async fn stock_level(&mut self, w: i32, d: i32) -> Result {
        let next = self.first("select d_next_o_id from district where d_w_id = $1 and d_id = $2", &[w, d]).await?;
        let sql = "select count(distinct s_i_id) from order_line, stock where ol_w_id = $1 and ol_d_id = $2 \
                   and ol_o_id >= $3 - 20 and ol_o_id < $3 and s_w_id = $1 and s_i_id = ol_i_id and s_quantity < $4";
        let threshold = self.random.i32(10..=20);
        self.ask(sql, &[w, d, next.ok_or("a district is missing")?, threshold]).await.map(drop)
    }
}
