-- TPC-C's tables and their first rows, for four warehouses. Columns of filler text are merged.
create table warehouse (w_id int, w_ytd numeric(12, 2), w_tax numeric(4, 4), w_name varchar(10), w_address varchar(71));
create table district (
    d_w_id int, d_id int, d_ytd numeric(12, 2), d_tax numeric(4, 4), d_next_o_id int, d_name varchar(10), d_address varchar(71));
create table customer (
    c_w_id int, c_d_id int, c_id int, c_discount numeric(4, 4), c_credit char(2), c_last varchar(16), c_first varchar(16),
    c_credit_lim numeric(12, 2), c_balance numeric(12, 2), c_ytd_payment numeric(12, 2), c_payment_cnt int,
    c_delivery_cnt int, c_since timestamp, c_address varchar(89), c_data varchar(500));
create table history (
    h_c_id int, h_c_d_id int, h_c_w_id int, h_d_id int, h_w_id int, h_date timestamp, h_amount numeric(6, 2), h_data varchar(24));
create table orders (
    o_w_id int, o_d_id int, o_id int, o_c_id int, o_carrier_id int, o_ol_cnt int, o_all_local int, o_entry_d timestamp);
create table new_order (no_w_id int, no_d_id int, no_o_id int);
create table order_line (
    ol_w_id int, ol_d_id int, ol_o_id int, ol_number int, ol_i_id int, ol_delivery_d timestamp, ol_amount numeric(6, 2),
    ol_supply_w_id int, ol_quantity int, ol_dist_info char(24));
create table item (i_id int, i_name varchar(24), i_price numeric(5, 2), i_data varchar(50), i_im_id int);
create table stock (
    s_w_id int, s_i_id int, s_quantity int, s_ytd int, s_order_cnt int, s_remote_cnt int, s_data varchar(50), s_dist char(240));

insert into warehouse select w, 300000, 0.01 * w, left(md5(w::text), 8), repeat(md5(w::text), 2) from generate_series(1, 4) w;
insert into district select w_id, d, 30000, 0.01 * d, 3001, w_name, w_address from warehouse, generate_series(1, 10) d;
insert into customer
    select d_w_id, d_id, c, c % 5000 * 0.0001, case when c % 10 = 0 then 'BC' else 'GC' end, 'NAME' || c % 1000,
        left(md5(c::text), 12), 50000, -10, 10, 1, 0, localtimestamp, d_address, repeat(md5(c::text), 10 + c % 6)
    from district, generate_series(1, 3000) c order by 1, 2, 3;
insert into history select c_id, c_d_id, c_w_id, c_d_id, c_w_id, c_since, 10, c_first from customer;
insert into orders
    select c_w_id, c_d_id, c_id, c_id * 1009 % 3000 + 1, case when c_id <= 2100 then c_id % 10 + 1 end, 5 + c_id % 11, 1, c_since
    from customer order by 1, 2, 3;
insert into new_order select o_w_id, o_d_id, o_id from orders where o_carrier_id is null;
insert into order_line
    select o_w_id, o_d_id, o_id, n, (o_id * 7919 + n * 104729 + o_d_id * 611) % 100000 + 1, case when o_id <= 2100 then o_entry_d end,
        case when o_id <= 2100 then 0 else o_id * n % 9999 + 0.5 end, o_w_id, 5, left(md5(n::text), 24)
    from orders, generate_series(1, 15) n where n <= o_ol_cnt order by 1, 2, 3, 4;
insert into item select i, left(md5(i::text), 20), 1 + i % 9900 * 0.01, md5(i::text), i % 10000 from generate_series(1, 100000) i;
insert into stock
    select w_id, i_id, 10 + i_id % 91, 0, 0, 0, i_data, repeat(left(i_data, 24), 10) from warehouse, item order by 1, 2;

alter table warehouse add primary key (w_id);
alter table district add primary key (d_w_id, d_id);
alter table customer add primary key (c_w_id, c_d_id, c_id);
alter table orders add primary key (o_w_id, o_d_id, o_id);
alter table new_order add primary key (no_w_id, no_d_id, no_o_id);
alter table order_line add primary key (ol_w_id, ol_d_id, ol_o_id, ol_number);
alter table item add primary key (i_id);
alter table stock add primary key (s_w_id, s_i_id);
create index on customer (c_w_id, c_d_id, c_last, c_first);
create index on orders (o_w_id, o_d_id, o_c_id, o_id);
